package tensorrpc

import (
	"context"
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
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
	err = h.with(func(c *catalog.Set) error {
		if _, err := checkVersion(ctx, c, req.Version.Value, true); err != nil {
			return err
		}
		e, err := c.Find(req.Tensor.Value, h.access(ctx))
		if err != nil {
			return err
		}
		return h.gather(ctx, res, a, e, req)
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
func (h handlers) gather(ctx context.Context, res *msg.GatherResponse, a *arena.Arena, e *catalog.Entry, req *msg.GatherRequest) (err error) {
	q := catalog.Query{Tensor: e.Name, Rows: req.Rows, Keys: req.Keys, IDs: req.IDs, MaxSize: h.config.maxGather}
	if req.Dtype.Set {
		if q.DType, err = tensor.ParseDType(req.Dtype.Value); err != nil {
			return err
		}
	}
	rows, err := e.Gather(ctx, q, a)
	*res = msg.GatherResponse{
		Count: uint32(q.Count()), Data: rows.Data,
		Info: msg.RowsInfo{Dtype: wire.Some(rows.DType.String()), RowShape: rows.RowShape, Missing: rows.Missing},
	}
	return explainSize(err)
}

// explainSize says which limit to raise, if err is of a query for too much.
func explainSize(err error) error {
	if _, tooLarge := errors.AsType[catalog.SizeError](err); tooLarge {
		return rpc.Errorf(rpc.ResourceExhausted, "%v (ask for fewer, or raise it with tensorrpc.WithMaxGatherSize on the server)", err)
	}
	return err
}

// keyBatchSize is the size in bytes at which a batch of keys is sent.
const keyBatchSize = 256 << 10

func (h handlers) Keys(ctx context.Context, req *msg.KeysRequest, stream *rpc.ServerStream[msg.KeyBatch]) error {
	return h.with(func(c *catalog.Set) error {
		if _, err := checkVersion(ctx, c, req.Version.Value, true); err != nil {
			return err
		}
		e, err := c.Find(req.Tensor.Value, h.access(ctx))
		if err != nil {
			return err
		}
		keys, err := e.RowKeys(ctx)
		if err != nil {
			return err
		}
		rows := uint64(keys.Len())
		start, stop := max(req.Start.Value, rpc.CallFrom(ctx).Cursor()), req.Stop.Or(rows)
		if start > stop || stop > rows {
			return fmt.Errorf("%w: rows %d:%d of tensor %q, which has %d keys", tensor.ErrRange, start, stop, e.Name, rows)
		}
		return preferChange(sendKeys(stream, e, keys, start, stop), e.Unchanged)
	})
}

func sendKeys(stream *rpc.ServerStream[msg.KeyBatch], e *catalog.Entry, keys *store.Keys, row, stop uint64) (err error) {
	var batch msg.KeyBatch
	for row < stop {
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
