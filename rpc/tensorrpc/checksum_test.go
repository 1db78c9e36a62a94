package tensorrpc_test

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// Replicas of different releases must agree on all of this, and clients in other
// languages depend on it.
func TestReleasedBytes(t *testing.T) {
	w := floats(t, "w", tensor.Shape{2, 1}, 1, 1e6)
	s := serve(t, writeKeyed(t, w, store.StringKeys, []string{"a", "b"}))
	require.NoError(t, s.LoadTensors([]tensor.Tensor{floats(t, "x", nil, 2)}, map[string]string{"k": "v"}))
	conn, yes, le := connect(t, s.url), wire.Some(true), binary.LittleEndian

	frames, err := pullFrames(t.Context(), conn, marshal(t, &msg.PullRequest{Dtype: wire.Some("F16"), Checksums: yes, Overflows: yes}), 0)
	require.NoError(t, err)
	require.Equal(t, uint64(0xb2e3770000000001), frames[0].cursor)
	shard := frames[1].payload
	require.Equal(t, "2000000002000000000000000000000000323d0545ecf26bdc01000004000000003c007c", hex.EncodeToString(shard))
	require.Equal(t, xxh3.HashSeed(shard[32:], 1), le.Uint64(shard[17:]))

	listing, err := rawList.Call(t.Context(), conn, new(marshal(t, &msg.ListRequest{Version: yes, Checksums: yes})))
	require.NoError(t, err)
	require.Equal(t, "96000000014acb948540ac1f62020200000032000000010100000077000203000000463332000302000000020000000000000001"+
		"000000000000000406000000737472696e6700001600000001010000007800020300000046333200030000000000030100000001"+
		"0000006b00010000007600042000000034343463356664326166363562346530323835666139623534393365633262640000", hex.EncodeToString(*listing))
	require.Equal(t, xxh3.HashSeed((*listing)[13:], xxh3.Hash(emptyMessage)), le.Uint64((*listing)[5:]))

	query := msg.GatherRequest{Tensor: wire.Some("w"), Keys: []string{"z", "a"}}
	asked := xxh3.Hash(marshal(t, &query))
	query.Checksums = yes
	rows, err := rawGather.Call(t.Context(), conn, new(marshal(t, &query)))
	require.NoError(t, err)
	require.Equal(t, "da020f3c8292fc2c0200000008000000000000000000803f200000000103000000463332000201000000010000000000000003010000000000000000",
		hex.EncodeToString(*rows))
	require.Equal(t, xxh3.HashSeed((*rows)[16:24], xxh3.HashSeed((*rows)[24:], asked)), le.Uint64(*rows))
}

// between returns a client of s whose calls of List and Gather pass through meddle.
func between(t *testing.T, s *site, meddle func(request rpc.Raw, call func(rpc.Raw) rpc.Raw) rpc.Raw) *tensorrpc.Client {
	conn := connect(t, s.url)
	url, _ := listen(t, loopback, func(server *rpc.Server) {
		for _, method := range []*rpc.UnaryMethod[rpc.Raw, rpc.Raw]{rawList, rawGather} {
			method.Register(server, func(ctx context.Context, req *rpc.Raw) (_ *rpc.Raw, err error) {
				res := meddle(*req, func(req rpc.Raw) rpc.Raw {
					var res *rpc.Raw
					if res, err = method.Call(ctx, conn, &req); err != nil {
						return nil
					}
					return *res
				})
				return &res, err
			})
		}
	})
	return dial(t, url)
}

func TestAnyFlippedBitOfAListingOrRowsIsNoticed(t *testing.T) {
	s := serve(t, writeKeyed(t, table(t), store.StringKeys, []string{"b", "c", "d"}))
	require.NoError(t, s.LoadTensors([]tensor.Tensor{random("tabld", tensor.U8, 2)}, map[string]string{"k": "v"}))
	flips := make(chan int, 1) // counts the bytes of the request, and then of the answer
	client := between(t, s, func(req rpc.Raw, call func(rpc.Raw) rpc.Raw) rpc.Raw {
		at := <-flips
		if at < len(req) {
			req[at] ^= 1
			return call(req)
		}
		res := call(req)
		if at -= len(req); at < len(res) {
			res[at] ^= 1
		}
		return res
	})
	for size, call := range map[int]func() error{
		122: func() error {
			_, err := client.List(t.Context(), tensorrpc.WithNames("table"))
			return err
		},
		103: func() error {
			_, err := client.Gather(t.Context(), tensorrpc.Query{Tensor: "table", Keys: []string{"b", "z"}}, tensorrpc.WithChecksums())
			return err
		},
	} {
		for at := range size + 1 {
			flips <- at
			require.Equal(t, at < size, call() != nil, "byte %d of %d", at, size)
		}
	}
}

func TestListingsAndRowsMayGainFields(t *testing.T) {
	le := binary.LittleEndian
	grow := func(message []byte) []byte {
		grown := slices.Concat(message[:len(message)-1], []byte{200, 7, 0})
		le.PutUint32(grown, uint32(len(grown)-4))
		return grown
	}
	s := serveTensors(t, table(t))
	listing, err := between(t, s, func(req rpc.Raw, call func(rpc.Raw) rpc.Raw) rpc.Raw {
		res := grow(call(req))
		le.PutUint64(res[5:], xxh3.HashSeed(res[13:], xxh3.Hash(emptyMessage)))
		return res
	}).List(t.Context())
	require.NoError(t, err)
	require.Equal(t, "table", names(listing))

	asked := xxh3.Hash(marshal(t, &msg.GatherRequest{Tensor: wire.Some("table"), Rows: []int64{1}}))
	rows, err := between(t, s, func(req rpc.Raw, call func(rpc.Raw) rpc.Raw) rpc.Raw {
		res := call(req)
		res = append(res[:24], grow(res[24:])...)
		le.PutUint64(res, xxh3.HashSeed(res[16:24], xxh3.HashSeed(res[24:], asked)))
		return res
	}).Gather(t.Context(), tensorrpc.Query{Tensor: "table", Rows: []int64{1}}, tensorrpc.WithChecksums())
	require.NoError(t, err)
	require.Equal(t, floats(t, "table", tensor.Shape{1, 2}, 3, 4), rows.Tensor)
}
