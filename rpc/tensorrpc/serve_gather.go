package tensorrpc

import (
	"context"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

var gatherResponses = arena.NewSlab[msg.GatherResponse]()

func (h handlers) Gather(ctx context.Context, req *msg.GatherRequest) (res *msg.GatherResponse, err error) {
	a := rpc.CallFrom(ctx).Arena()
	if a == nil {
		a = arena.New()
	}
	if res, err = gatherResponses.New(a); err != nil {
		return nil, err
	}
	err = h.with(func(c *catalog.Catalog) error {
		if _, err := checkVersion(ctx, c, req.Version.Value, true); err != nil {
			return err
		}
		e, err := c.Find(req.Tensor.Value, h.access(ctx))
		if err != nil {
			return err
		}
		return changedFirst(mmap.Guard(func() error { return h.gather(res, a, e, req) }), e.Unchanged)
	})
	if err == nil && req.Checksums.Value {
		err = signRows(res, req)
	}
	if err != nil {
		return nil, err
	}
	return res, nil
}

func signRows(res *msg.GatherResponse, req *msg.GatherRequest) error {
	seed, err := queryChecksum(req)
	if err == nil {
		seed, err = checksumOf(&res.Info, 0, seed)
	}
	res.Checksum = xxh3.HashSeed(res.Data, seed)
	return err
}

// GatherStream answers each request from the catalogue of that moment, so that a
// stream which stays open for days does not pin an old one.
func (h handlers) GatherStream(ctx context.Context, stream *rpc.DuplexStream[msg.GatherRequest, msg.GatherResponse]) error {
	for req, err := range stream.All() {
		if err != nil {
			return err
		}
		res, err := h.Gather(ctx, req)
		if err == nil {
			err = stream.Send(res)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// gather fills res, with memory from a.
func (h handlers) gather(res *msg.GatherResponse, a *arena.Arena, e *catalog.Entry, req *msg.GatherRequest) error {
	count := len(req.Rows) + len(req.Keys) + len(req.IDs)
	if count != max(len(req.Rows), len(req.Keys), len(req.IDs)) {
		return fmt.Errorf("%w: a gather takes one of rows, keys and ids", catalog.ErrRequest)
	}
	to, err := tensor.ParseDType(req.Dtype.Or(e.DType.String()))
	if err == nil {
		err = tensor.CheckConvert(to, e.DType)
	}
	if err != nil {
		return err
	}
	size, err := e.RowSize(to)
	if err != nil {
		return err
	}
	if count > 0 && size > int64(h.config.maxGather/count) {
		return rpc.Errorf(rpc.ResourceExhausted,
			"%d rows of %d bytes are over the limit of %d (ask for fewer, or raise it with tensorrpc.WithMaxGatherSize on the server)",
			count, size, h.config.maxGather)
	}
	*res = msg.GatherResponse{Count: uint32(count), Info: msg.RowsInfo{Dtype: wire.Some(to.String()), RowShape: e.Shape[1:]}}
	if res.Data, err = a.Alloc(count*int(size), 0); err != nil {
		return err
	}
	switch table := e.Table; {
	case count > len(req.Rows) && e.Keys == store.NoKeys:
		return fmt.Errorf("%w: the rows of tensor %q have no keys", store.ErrKey, e.Name)
	case len(req.Keys) > 0:
		return gatherKeys(res, a, table, to, req.Keys)
	case len(req.IDs) > 0:
		return gatherKeys(res, a, table, to, req.IDs)
	case table != nil:
		return table.Gather(res.Data, to, req.Rows)
	}
	return tensor.Gather(res.Data, to, e.Tensor, req.Rows)
}

func gatherKeys[K store.Key](res *msg.GatherResponse, a *arena.Arena, t *store.Table, to tensor.DType, keys []K) error {
	found, err := arena.Make[bool](a, len(keys))
	if err != nil {
		return err
	}
	if res.Info.Missing, err = arena.Make[uint32](a, len(keys)); err != nil {
		return err
	}
	if err := store.GatherKeys(t, res.Data, to, keys, found); err != nil {
		return err
	}
	res.Info.Missing = res.Info.Missing[:0]
	for i, ok := range found {
		if !ok {
			res.Info.Missing = append(res.Info.Missing, uint32(i))
		}
	}
	return nil
}

// keyBatchSize is the size in bytes at which a batch of keys is sent.
const keyBatchSize = 256 << 10

func (h handlers) Keys(ctx context.Context, req *msg.KeysRequest, stream *rpc.ServerStream[msg.KeyBatch]) error {
	return h.with(func(c *catalog.Catalog) error {
		if _, err := checkVersion(ctx, c, req.Version.Value, true); err != nil {
			return err
		}
		e, err := c.Find(req.Tensor.Value, h.access(ctx))
		if err != nil {
			return err
		}
		if e.Keys == store.NoKeys {
			return fmt.Errorf("%w: the rows of tensor %q have no keys", store.ErrKey, e.Name)
		}
		rows := uint64(e.Table.Keys().Len())
		start, stop := max(req.Start.Value, rpc.CallFrom(ctx).Cursor()), req.Stop.Or(rows)
		if start > stop || stop > rows {
			return fmt.Errorf("%w: rows %d:%d of tensor %q, which has %d keys", tensor.ErrRange, start, stop, e.Name, rows)
		}
		return changedFirst(sendKeys(stream, e, start, stop), e.Unchanged)
	})
}

func sendKeys(stream *rpc.ServerStream[msg.KeyBatch], e *catalog.Entry, row, stop uint64) (err error) {
	var batch msg.KeyBatch
	for keys := e.Table.Keys(); row < stop; {
		batch.FirstRow, batch.Keys = row, batch.Keys[:0]
		for size := 0; row < stop && size < keyBatchSize; row++ {
			key, err := store.KeyAt[string](keys, int64(row))
			if err != nil {
				return err
			}
			batch.Keys = append(batch.Keys, key)
			size += len(key) + 5 // its length and its NUL
		}
		if batch.Checksum, err = keysChecksum(&batch, e.Name); err != nil {
			return err
		}
		if err := e.Unchanged(); err != nil {
			return err
		}
		if err := stream.SendWithCursor(&batch, row); err != nil {
			return err
		}
	}
	return nil
}
