// Package remote makes a TensorStore server a [catalog.Catalog].
package remote

import (
	"context"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
)

// A Catalog reads from a server, and checks all that it receives against the server's checksums.
type Catalog struct {
	Client *tensorrpc.Client
	// Pin, unless empty, is the only version that the catalogue accepts: once the server
	// has another, calls fail with [tensorrpc.ErrChanged]. A [catalog.Set] needs that.
	Pin string
}

func (c Catalog) options(opts ...tensorrpc.Option) []tensorrpc.Option {
	if c.Pin != "" {
		opts = append(opts, tensorrpc.WithVersion(c.Pin))
	}
	return append(opts, tensorrpc.WithChecksums())
}

// List implements [catalog.Catalog].
func (c Catalog) List(ctx context.Context) (catalog.Listing, error) {
	l, err := c.Client.List(ctx)
	if err == nil && c.Pin != "" {
		_, err = c.Version(ctx)
	}
	if err != nil {
		return catalog.Listing{}, err
	}
	return catalog.Listing{Tensors: l.Tensors, Metadata: l.Metadata}, nil
}

// Version implements [catalog.Catalog].
func (c Catalog) Version(ctx context.Context) (string, error) {
	version, err := c.Client.Version(ctx)
	if err == nil && c.Pin != "" && version != c.Pin {
		return "", fmt.Errorf("%w: the server has version %s, not %s", tensorrpc.ErrChanged, version, c.Pin)
	}
	return version, err
}

// Gather implements [catalog.Catalog].
func (c Catalog) Gather(ctx context.Context, q catalog.Query, a *arena.Arena) (catalog.Rows, error) {
	query := tensorrpc.Query{Tensor: q.Tensor, Rows: q.Rows, Keys: q.Keys, IDs: q.IDs, DType: q.DType}
	got, err := c.Client.Gather(ctx, query, c.options(tensorrpc.WithArena(a))...)
	if err != nil {
		return catalog.Rows{}, err
	}
	return catalog.Rows{DType: got.DType, RowShape: got.Shape[1:], Data: got.Data, Missing: positions(got.Missing)}, nil
}

// Lookup implements [catalog.Tables].
func (c Catalog) Lookup(ctx context.Context, q catalog.LookupQuery, a *arena.Arena) (catalog.Found, error) {
	query := tensorrpc.LookupQuery{Columns: q.Columns, Keys: q.Keys, IDs: q.IDs, SignedIDs: q.SignedIDs, Rows: q.Rows, DType: q.DType}
	got, err := c.Client.Lookup(ctx, query, c.options(tensorrpc.WithArena(a))...)
	if err != nil {
		return catalog.Found{}, err
	}
	columns := make([]catalog.Column, len(got.Columns))
	for i, column := range got.Columns {
		columns[i] = catalog.Column{Name: column.Name, DType: column.DType, RowShape: column.Shape[1:], Nulls: positions(column.Nulls)}
	}
	found, err := catalog.NewFound(a, columns, q.Count(), math.MaxInt)
	for i := range found.Columns {
		copy(found.Columns[i].Data, got.Columns[i].Data)
	}
	found.Missing = positions(got.Missing)
	return found, err
}

func positions(list []int) (narrow []uint32) {
	for _, at := range list {
		narrow = append(narrow, uint32(at))
	}
	return narrow
}

// Read implements [catalog.Catalog]. A server sends slices, not ranges of bytes, so
// Read fetches the whole rows that hold the range, or of a vector the whole blocks.
func (c Catalog) Read(ctx context.Context, name string, dst []byte, offset int64) error {
	choice := tensorrpc.WithNames(name)
	l, err := c.Client.List(ctx, choice)
	if err != nil {
		return err
	}
	size, end := l.Size(), offset+int64(len(dst))
	if offset < 0 || int64(len(dst)) > size-offset {
		return fmt.Errorf("%w: %d bytes at offset %d of %q, which has %d", tensor.ErrRange, len(dst), offset, name, size)
	}
	if len(dst) == 0 {
		return nil
	}
	var start int64 // of the slice, in the tensor's bytes
	if t := l.Tensors[0]; len(t.Shape) > 0 {
		_, blockSize := t.DType.Block()
		units := gcd(t.Shape[0], size/int64(blockSize)) // the most equal runs of rows that split no block
		rows, bytes := t.Shape[0]/units, size/units
		choice, start = tensorrpc.WithSlice(name, 0, offset/bytes*rows, (end+bytes-1)/bytes*rows), offset/bytes*bytes
	}
	stream, err := c.Client.Stream(ctx, c.options(choice, tensorrpc.WithNullsAsZeros())...)
	if err != nil {
		return err
	}
	filled := 0
	for shard, err := range stream.All() {
		if err != nil {
			return err
		}
		skip := min(max(offset-start-shard.Offset, 0), int64(len(shard.Data)))
		filled += copy(dst[filled:], shard.Data[skip:])
	}
	if filled < len(dst) {
		return fmt.Errorf("%w: tensor %q shrank while it was read", tensorrpc.ErrChanged, name)
	}
	return nil
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
