package main

import (
	"context"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
)

// maxBatch bounds the memory that one small request can ask for.
const maxBatch = 4096

// An embedder is the generated EmbedderServer interface, for every transport.
type embedder struct{ model *model }

func (e embedder) Embed(ctx context.Context, req *Texts) (*Batch, error) {
	if len(req.Texts) > maxBatch {
		return nil, rpc.Errorf(rpc.ResourceExhausted, "%d texts are more than a batch's %d: call Stream", len(req.Texts), maxBatch)
	}
	batch := &Batch{Embeddings: make([]Embedding, len(req.Texts))}
	for i, text := range req.Texts {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		batch.Embeddings[i] = Embedding{Index: uint32(i), Values: make([]wire.BFloat16, e.model.width)}
		if err := e.model.embed(batch.Embeddings[i].Values, text); err != nil {
			return nil, err
		}
	}
	return batch, nil
}

func (e embedder) Stream(ctx context.Context, req *Texts, stream *rpc.ServerStream[Embedding]) error {
	values := make([]wire.BFloat16, e.model.width) // ours again whenever a send returns
	for i := rpc.CallFrom(ctx).Cursor(); i < uint64(len(req.Texts)); i++ {
		if err := e.model.embed(values, req.Texts[i]); err != nil {
			return err
		}
		if err := stream.SendWithCursor(&Embedding{Index: uint32(i), Values: values}, i+1); err != nil {
			return err
		}
	}
	return nil
}
