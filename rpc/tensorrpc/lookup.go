package tensorrpc

import (
	"context"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

// A LookupQuery asks for rows of several columns of one table, by one of Keys, IDs,
// SignedIDs and Rows. They may repeat and come in any order.
type LookupQuery struct {
	// Columns names distinct tensors that share their keys. None means every tensor that
	// has keys, which suits a server of one table.
	Columns []string
	// Keys serve for every kind of key, as in [store.Key].
	Keys []string
	// IDs and SignedIDs both serve for either kind of integer key, as in [store.TableKey].
	IDs       []uint64
	SignedIDs []int64
	// Rows are row numbers, from 0.
	Rows []int64
	// DType, unless zero, is the dtype of the float columns in the result.
	DType tensor.DType
}

func (q *LookupQuery) count() int { return len(q.Keys) + len(q.IDs) + len(q.SignedIDs) + len(q.Rows) }

// Columns answers a [LookupQuery]. A key that no row has and a null both give zeros, so
// look at Missing and at each column's Nulls.
//
// Its slices and strings are garbage-collected, or with [WithArena] live until the
// arena's Reset or Close.
type Columns struct {
	// Columns are in the order asked for, or else in the table's.
	Columns []Column
	// Missing lists, in ascending order, the positions in the query of the keys that no
	// row has.
	Missing []int
}

// A Column is the rows of one tensor in [Columns].
type Column struct {
	// Tensor holds the rows in the order asked for. Its Data starts at a multiple of 16.
	tensor.Tensor
	// Nulls lists, in ascending order, the positions in the query of the rows that exist
	// and are null in this column.
	Nulls []int
}

// A lookupAnswer is a LookupResponse, and the bytes of its description as they came.
type lookupAnswer struct {
	msg.LookupResponse
	info []byte
}

func (a *lookupAnswer) DecodeBebop(b []byte, d *wire.Decoder) error {
	err := a.LookupResponse.DecodeBebop(b, d)
	if err == nil {
		a.info = b[atRows+len(a.Data):]
	}
	return err
}

var lookupMethod = rpc.NewUnaryMethod[msg.LookupRequest, lookupAnswer](spell(&msg.TensorStoreLookupMethod.Method))

// A lookupCall is the memory of a Lookup that its result does not refer to.
type lookupCall struct {
	config  config
	request msg.LookupRequest
}

var (
	lookupCalls = sync.Pool{New: func() any { return new(lookupCall) }}
	columnSlab  = arena.NewSlab[Column]()
)

// Lookup fetches rows of several columns of a table in one round trip, all from one
// version. It tells a key that no row has from a null, and neither is an error.
//
// A client of several servers learns from them who holds which partitions, and asks in
// parallel for the newest build of the table that they have whole. It turns to another
// holder when one is slow or fails. If none is known for a key, the error matches
// [store.ErrNotHeld]. With [WithVersion] it asks only the first server that it can reach.
func (c *Client) Lookup(ctx context.Context, q LookupQuery, opts ...Option) (columns Columns, err error) {
	call := lookupCalls.Get().(*lookupCall)
	defer func() {
		*call = lookupCall{}
		lookupCalls.Put(call)
	}()
	config, req := &call.config, &call.request
	if err := config.init("Lookup", useVersion|useArena, opts); err != nil {
		return Columns{}, err
	}
	if c.router != nil && config.version == "" {
		return c.lookUpRouted(ctx, q, config)
	}
	seed, err := q.prepare(req, config)
	if err != nil {
		return Columns{}, failed(err)
	}
	err = c.tryReplicas(ctx, func(ctx context.Context, conn *rpc.Client) error {
		res, err := lookupMethod.Call(ctx, conn, req, config.gatherOptions()...)
		if err == nil {
			columns, err = q.check(res, config, seed)
		}
		return err
	})
	return columns, err
}

// prepare makes req the request for q, and returns its checksum if checksums are on.
func (q *LookupQuery) prepare(req *msg.LookupRequest, c *config) (seed uint64, err error) {
	*req = msg.LookupRequest{
		Columns: q.Columns, Keys: q.Keys, IDs: q.IDs, SignedIDs: q.SignedIDs, Rows: q.Rows,
		Dtype: text(dtypeName(q.DType)), Checksums: onlyIf(c.checksums), Version: text(c.version),
	}
	if c.checksums {
		return lookupChecksum(req)
	}
	return 0, nil
}

// lookupChecksum covers the fields of a Lookup that choose the rows.
func lookupChecksum(r *msg.LookupRequest) (uint64, error) {
	whole := *r
	defer func() { *r = whole }() // hashing a copy would allocate it
	*r = msg.LookupRequest{Columns: r.Columns, Keys: r.Keys, IDs: r.IDs, SignedIDs: r.SignedIDs, Rows: r.Rows, Dtype: r.Dtype}
	return checksumOf(r, 0, 0)
}

// check returns the columns in res, if they answer q.
func (q *LookupQuery) check(res *lookupAnswer, c *config, seed uint64) (got Columns, err error) {
	switch n := len(res.Info.Columns); {
	case c.checksums && res.Checksum != xxh3.HashSeed(res.Data, xxh3.HashSeed(res.info, seed)):
		return Columns{}, corruptf("the rows of the lookup fail their checksum")
	case int64(res.Count) != int64(q.count()), n == 0, len(q.Columns) > 0 && n != len(q.Columns):
		return Columns{}, corruptf("%d rows were asked for, and %d came, of %d columns", q.count(), res.Count, n)
	}
	if got.Missing, err = positions(c.arena, res.Info.Missing, res.Count, len(q.Rows) == 0, "missing keys"); err != nil {
		return Columns{}, err
	}
	if got.Columns, err = columnSlab.Make(c.arena, len(res.Info.Columns)); err != nil {
		return Columns{}, err
	}
	rest := res.Data
	for i := range got.Columns {
		column := &got.Columns[i]
		if rest, err = column.take(&res.Info.Columns[i], res.Count, rest, c.arena); err != nil {
			return Columns{}, err
		}
		if len(q.Columns) > 0 && column.Name != q.Columns[i] || q.DType != 0 && column.DType.IsFloat() && column.DType != q.DType {
			return Columns{}, corruptf("column %.200q came as %s, which was not asked for", column.Name, column.DType)
		}
	}
	if len(rest) > 0 {
		return Columns{}, corruptf("%d bytes follow the last column", len(rest))
	}
	return got, nil
}

// take makes c the column at the start of data, and returns what follows it.
func (c *Column) take(info *msg.ColumnInfo, count uint32, data []byte, a *arena.Arena) (rest []byte, err error) {
	c.Name = info.Name.Value
	if c.DType, err = tensor.ParseDType(info.Dtype.Value); err != nil {
		return nil, errUnknown("dtype", info.Dtype.Value)
	}
	if c.Shape, err = makeSlice[int64](a, len(info.RowShape)+1); err != nil {
		return nil, err
	}
	c.Shape[0] = int64(count)
	copy(c.Shape[1:], info.RowShape)
	size, err := c.DType.Size(c.Shape)
	if err != nil {
		return nil, corruptf("the server's column %.200q: %w", c.Name, err)
	}
	if size > int64(len(data)) || catalog.Padded(size) > int64(len(data)) {
		return nil, corruptf("the server's column %.200q takes %d bytes, and %d are left", c.Name, size, len(data))
	}
	c.Data = data[:size:size]
	c.Nulls, err = positions(a, info.Nulls, count, true, "nulls")
	return data[catalog.Padded(size):], err
}
