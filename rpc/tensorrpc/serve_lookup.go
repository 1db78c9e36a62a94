package tensorrpc

import (
	"context"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

var (
	lookupResponses = arena.NewSlab[msg.LookupResponse]()
	columnInfos     = arena.NewSlab[msg.ColumnInfo]()
)

func (h handlers) Lookup(ctx context.Context, req *msg.LookupRequest) (res *msg.LookupResponse, err error) {
	a := rpc.CallFrom(ctx).Arena()
	if a == nil {
		a = arena.New()
	}
	if res, err = lookupResponses.New(a); err != nil {
		return nil, err
	}
	err = h.withBuild(req.Build.Value, func(c *catalog.Set) error {
		if _, err := checkVersion(ctx, c, req.Version.Value, true); err != nil {
			return err
		}
		if err := checkBuild(c, req); err != nil {
			return err
		}
		return h.lookup(ctx, res, a, c, req)
	})
	if err == nil && req.Checksums.Value {
		err = signColumns(res, req)
	}
	if err != nil {
		return nil, err
	}
	return res, nil
}

// lookup fills res, with memory from a.
func (h handlers) lookup(ctx context.Context, res *msg.LookupResponse, a *arena.Arena, c *catalog.Set, req *msg.LookupRequest) (err error) {
	q := catalog.LookupQuery{
		Columns: req.Columns, Keys: req.Keys, IDs: req.IDs, SignedIDs: req.SignedIDs, Rows: req.Rows,
		MaxSize: h.config.maxGather, Access: h.access(ctx),
	}
	if req.Dtype.Set {
		if q.DType, err = tensor.ParseDType(req.Dtype.Value); err != nil {
			return err
		}
	}
	found, err := c.Lookup(ctx, q, a)
	if err != nil {
		return explainSize(err)
	}
	infos, err := columnInfos.Make(a, len(found.Columns))
	for i := range infos {
		column := &found.Columns[i]
		infos[i] = msg.ColumnInfo{Name: wire.Some(column.Name), Dtype: wire.Some(column.DType.String()), RowShape: column.RowShape, Nulls: column.Nulls}
	}
	*res = msg.LookupResponse{Count: uint32(q.Count()), Data: found.Data, Info: msg.ColumnsInfo{Columns: infos, Missing: found.Missing}}
	return err
}

func signColumns(res *msg.LookupResponse, req *msg.LookupRequest) error {
	seed, err := lookupChecksum(req)
	if err == nil {
		seed, err = checksumOf(&res.Info, 0, seed)
	}
	res.Checksum = xxh3.HashSeed(res.Data, seed)
	return err
}
