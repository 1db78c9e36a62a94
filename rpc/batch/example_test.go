package batch_test

import (
	"context"
	"fmt"
	"log"

	"github.com/tensorbop/tensorbop/internal/testing/search"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
)

// The embedding goes from one method to the next without visiting the client.
func Example() {
	server := rpc.NewServer()
	batch.Register(server)
	client, stop := search.Serve(server)
	defer stop()
	ctx := context.Background()

	var b batch.Batch
	embedding := batch.Call(&b, search.SearchEmbedMethod, &search.Text{Text: "cheap flights"})
	nearest := batch.ThenStream(embedding, search.SearchNearestMethod)
	if err := b.Run(ctx, client); err != nil {
		log.Fatal(err)
	}
	hits, err := nearest.Responses()
	if err != nil {
		log.Fatal(err)
	}
	for _, hit := range hits {
		fmt.Println(hit.Title)
	}
	// Output:
	// page 13
	// page 2
}
