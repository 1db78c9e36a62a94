package tensorrpc_test

import (
	"context"
	"encoding/binary"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

// FuzzPullResponse gives the client any listing and shard. The header's checksum is
// made right, so that the checks behind it are reached.
func FuzzPullResponse(f *testing.F) {
	seed := honest()
	seed.header.Listing.Tensors[0].Shape[0] = 4
	f.Add([]byte(marshal(f, &seed.header.Listing)), uint32(4), []byte(seed.frames(f)[1]))
	var frames atomic.Pointer[[]rpc.Raw]
	client := replay(f, &frames)
	f.Fuzz(func(t *testing.T, listing []byte, shardSize uint32, shard []byte) {
		s := &script{header: msg.PullHeader{RequestChecksum: seed.header.RequestChecksum, ShardSize: shardSize}}
		if wire.Unmarshal(listing, &s.header.Listing) != nil {
			return
		}
		frames.Store(new(append(s.frames(t), shard)))
		if model, err := client.Pull(t.Context(), tensorrpc.WithMaxSize(1<<20), tensorrpc.WithRetryTimeout(0)); err == nil {
			for _, got := range model.Tensors {
				require.NoError(t, got.Validate())
			}
		}
	})
}

// FuzzRequests gives the server any request. It must answer with a status of its own
// choosing, never that of a panic.
func FuzzRequests(f *testing.F) {
	slice := msg.Selection{Name: wire.Some("d.cube"), Dim: wire.Some[uint32](1), Start: wire.Some[uint64](1), Stop: wire.Some[uint64](3)}
	rank := msg.Selection{Match: wire.Some("[b-e]*"), Rank: wire.Some[uint32](1), Ranks: wire.Some[uint32](2)}
	f.Add([]byte(emptyMessage), uint64(0))
	f.Add([]byte(marshal(f, &msg.PullRequest{Tensors: []msg.Selection{slice, rank}, Dtype: wire.Some("F16"), ShardSize: wire.Some[uint32](99)})), uint64(0))
	f.Add([]byte(marshal(f, &msg.GatherRequest{Tensor: wire.Some("e.f4"), Rows: []int64{1, 5}})), uint64(3))
	conn := connect(f, serveTensors(f, sample()[:7]...).url)
	f.Fuzz(func(t *testing.T, req []byte, cursor uint64) {
		_, err := pullFrames(t.Context(), conn, req, cursor)
		require.NotEqual(t, rpc.Internal, rpc.CodeOf(err), err)
		for _, method := range []*rpc.UnaryMethod[rpc.Raw, rpc.Raw]{rawGather, rawList} {
			_, err = method.Call(t.Context(), conn, (*rpc.Raw)(&req))
			require.NotEqual(t, rpc.Internal, rpc.CodeOf(err), err)
		}
	})
}

// FuzzAnswers gives the client any answer to a Gather and to a List, whose checksum
// is made right.
func FuzzAnswers(f *testing.F) {
	f.Add([]byte(marshal(f, &honest().header.Listing)[4:]))
	f.Add([]byte(marshal(f, &msg.GatherResponse{
		Count: 2, Data: make([]byte, 6), Info: msg.RowsInfo{Dtype: wire.Some("U8"), RowShape: []int64{3}, Missing: []uint32{1}},
	})))
	var answer atomic.Pointer[rpc.Raw]
	url, _ := listen(f, loopback, func(server *rpc.Server) {
		rawGather.Register(server, func(context.Context, *rpc.Raw) (*rpc.Raw, error) { return answer.Load(), nil })
		rawList.Register(server, func(context.Context, *rpc.Raw) (*rpc.Raw, error) {
			fields := *answer.Load()
			head := append(binary.LittleEndian.AppendUint32(nil, uint32(9+len(fields))), 1)
			head = binary.LittleEndian.AppendUint64(head, xxh3.HashSeed(fields, xxh3.Hash(emptyMessage)))
			return new(slices.Concat(head, fields)), nil
		})
	})
	client := dial(f, url)
	f.Fuzz(func(t *testing.T, b []byte) {
		answer.Store(new(rpc.Raw(slices.Clone(b))))
		if rows, err := client.Gather(t.Context(), tensorrpc.Query{Keys: []string{"a", "b"}}); err == nil {
			require.NoError(t, rows.Validate())
			require.Equal(t, tensor.Shape{2}, rows.Shape[:1])
			require.Subset(t, []int{0, 1}, rows.Missing)
		}
		if listing, err := client.List(t.Context()); err == nil {
			require.GreaterOrEqual(t, listing.Size(), int64(0))
		}
	})
}
