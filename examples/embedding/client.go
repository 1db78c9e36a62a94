package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
)

// stream prints the start of each text's vector as it arrives.
func stream(ctx context.Context, out io.Writer, client *rpc.Client, texts []string) error {
	// Each embedding takes the memory of the one before, and a dropped connection loses none.
	embeddings, err := NewEmbedderClient(client).Stream(ctx, &Texts{Texts: texts}, rpc.WithReuse(), rpc.WithResume())
	if err != nil {
		return err
	}
	for e, err := range embeddings.All() {
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%d: %d values, from %v\n", e.Index, len(e.Values), e.Values[:min(3, len(e.Values))])
	}
	return nil
}

// rank prints the other texts by their similarity to the first.
func rank(ctx context.Context, out io.Writer, client *rpc.Client, texts []string) error {
	matrix, err := embedMatrix(ctx, client, texts)
	if err != nil {
		return err
	}
	type match struct {
		text  string
		score float32
	}
	var matches []match
	query := matrix.Row(0)
	for i := 1; i < matrix.Rows; i++ {
		m := match{text: texts[i]}
		for j, x := range matrix.Row(i) {
			m.score += x.Float32() * query[j].Float32()
		}
		matches = append(matches, m)
	}
	slices.SortStableFunc(matches, func(a, b match) int { return cmp.Compare(b.score, a.score) })
	for _, m := range matches {
		fmt.Fprintf(out, "%5.2f  %s\n", m.score, m.text)
	}
	return nil
}

// embedMatrix returns the texts' vectors as one matrix, where they lie in the
// response. Its data and stride are what a BLAS routine or a 2-D copy to a GPU takes.
func embedMatrix(ctx context.Context, client *rpc.Client, texts []string) (matrix wire.Matrix[wire.BFloat16], err error) {
	var encoded []byte
	err = EmbedderEmbedMethod.CallFunc(ctx, client, &Texts{Texts: texts}, func(p *rpc.Payload) error {
		encoded = make([]byte, p.Len())
		_, err := io.ReadFull(p, encoded)
		return err
	})
	if err != nil {
		return matrix, err
	}
	var batch Batch
	if err := batch.DecodeBebop(encoded, nil); err != nil {
		return matrix, err
	}
	// One SIMD pass checks that every vector has the same length.
	matrix, ok := batch.EmbeddingsMatrix(encoded)
	if !ok || matrix.Rows != len(texts) {
		return matrix, errors.New("the batch is not one vector of one length for each text, or this CPU cannot view it in place")
	}
	return matrix, nil
}
