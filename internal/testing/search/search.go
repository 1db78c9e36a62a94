// Package search is the toy service that the examples of batches and futures call.
package search

//go:generate go run ../../../cmd/tensorbop build --go_out=. search.bop

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
)

type toy struct{}

// Embed counts letters and words.
func (toy) Embed(_ context.Context, req *Text) (*Embedding, error) {
	return &Embedding{Values: []float32{float32(len(req.Text)), float32(len(strings.Fields(req.Text)))}}, nil
}

// Nearest makes up a hit for each value.
func (toy) Nearest(_ context.Context, req *Embedding, stream *rpc.ServerStream[Hit]) error {
	for _, v := range req.Values {
		if err := stream.Send(&Hit{Title: fmt.Sprint("page ", v)}); err != nil {
			return err
		}
	}
	return nil
}

// Serve adds the service to server, serves it on loopback, and returns its client.
func Serve(server *rpc.Server) (client *rpc.Client, stop func()) {
	RegisterSearchServer(server, toy{})
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err == nil {
		go func() { _ = server.Serve(listener) }()
		client, err = rpc.Dial(listener.URL())
	}
	if err != nil {
		log.Fatal(err)
	}
	return client, func() { _, _ = client.Close(), server.Close() }
}
