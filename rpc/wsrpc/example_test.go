package wsrpc_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

func ExampleNewHandler() {
	// Generated code declares a method like this, with a typed client around it.
	spell := rpc.NewServerStreamMethod[rpc.Raw, rpc.Raw]("Speller", "Spell", 1000, "Word", "Letter")
	server := rpc.NewServer()
	spell.Register(server, func(_ context.Context, word *rpc.Raw, letters *rpc.ServerStream[rpc.Raw]) error {
		for _, letter := range *word {
			if err := letters.Send(&rpc.Raw{letter}); err != nil {
				return err
			}
		}
		return nil
	})
	web := httptest.NewServer(wsrpc.NewHandler(server, wsrpc.WithOrigins("https://app.example")))
	defer web.Close()

	client, err := rpc.Dial(strings.Replace(web.URL, "http://", "ws://", 1))
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	letters, err := spell.Call(context.Background(), client, &rpc.Raw{'o', 'k'})
	if err != nil {
		log.Fatal(err)
	}
	for letter, err := range letters.All() {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(string(*letter))
	}
	// Output:
	// o
	// k
}
