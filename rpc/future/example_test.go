package future_test

import (
	"context"
	"fmt"
	"log"

	"github.com/tensorbop/tensorbop/internal/testing/search"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

func Example() {
	server := rpc.NewServer()
	future.Register(server)
	client, stop := search.Serve(server)
	defer stop()
	ctx := context.Background()

	f, err := future.Dispatch(ctx, client, search.SearchEmbedMethod, &search.Text{Text: "cheap flights"},
		future.WithKey(wire.NewUUID()))
	if err != nil {
		log.Fatal(err)
	}
	id := f.ID() // all that a later process needs

	embedding, err := future.Resume(client, search.SearchEmbedMethod, id).Wait(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(embedding.Values)
	// Output: [13 2]
}

func ExampleResolve() {
	server := rpc.NewServer()
	future.Register(server)
	client, stop := search.Serve(server)
	defer stop()
	ctx := context.Background()

	var ids []wire.UUID
	for _, text := range []string{"one", "and two"} {
		f, err := future.Dispatch(ctx, client, search.SearchEmbedMethod, &search.Text{Text: text})
		if err != nil {
			log.Fatal(err)
		}
		ids = append(ids, f.ID())
	}
	for result, err := range future.Resolve(ctx, client, ids) {
		if err != nil {
			log.Fatal(err) // the stream failed, and the futures run on
		}
		embedding, err := future.Resume(client, search.SearchEmbedMethod, result.ID).Decode(result)
		if err != nil {
			log.Fatal(err) // this future failed
		}
		fmt.Println(embedding.Values)
	}
	// Unordered output:
	// [3 1]
	// [7 2]
}

func ExampleDispatchBatch() {
	server := rpc.NewServer()
	batch.Register(server)
	future.Register(server)
	client, stop := search.Serve(server)
	defer stop()
	ctx := context.Background()

	var b batch.Batch
	embedding := batch.Call(&b, search.SearchEmbedMethod, &search.Text{Text: "cheap flights"})
	nearest := batch.ThenStream(embedding, search.SearchNearestMethod)
	f, err := future.DispatchBatch(ctx, client, &b)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := f.Wait(ctx); err != nil {
		log.Fatal(err)
	}
	best, err := nearest.Get()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(best.Title)
	// Output: page 13
}
