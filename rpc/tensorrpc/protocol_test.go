package tensorrpc_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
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

// The methods, with their messages as bytes.
var (
	rawPull   = rpc.NewServerStreamMethod[rpc.Raw, rpc.Raw]("TensorStore", "Pull", 0x44147f8a, "", "")
	rawList   = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("TensorStore", "List", 0xe453d4c6, "", "")
	rawGather = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("TensorStore", "Gather", 0xbfd074e7, "", "")
)

type frame struct {
	payload rpc.Raw
	cursor  uint64
}

func marshal(t testing.TB, r wire.Record) rpc.Raw {
	b, err := wire.Marshal(r)
	require.NoError(t, err)
	return b
}

func pullFrames(ctx context.Context, conn *rpc.Client, req rpc.Raw, cursor uint64) ([]frame, error) {
	call, err := rawPull.Call(ctx, conn, &req, rpc.WithCursor(cursor))
	if err != nil {
		return nil, err
	}
	frames := []frame{}
	for payload, err := range call.All() {
		if err != nil {
			return nil, err
		}
		frames = append(frames, frame{*payload, call.Cursor()})
	}
	return frames, nil
}

var emptyMessage = rpc.Raw{1, 0, 0, 0, 0}

func TestEmptyRequestAndCursors(t *testing.T) {
	w := random("w", tensor.U8, 2<<20+5)
	s := serveTensors(t, w, random("x", tensor.F32))
	conn := connect(t, s.url)
	frames, err := pullFrames(t.Context(), conn, emptyMessage, 0)
	require.NoError(t, err)
	require.Len(t, frames, 5)
	tag := frames[0].cursor - 1
	require.Zero(t, tag&(1<<40-1))
	require.Equal(t, slices.Concat(
		[]byte{33, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0}, w.Data[2<<20:],
	), []byte(frames[3].payload))
	for i, f := range frames {
		require.Equal(t, tag+uint64(i)+1, f.cursor)
		rest, err := pullFrames(t.Context(), conn, emptyMessage, f.cursor)
		require.NoError(t, err)
		require.True(t, slices.EqualFunc(frames[i+1:], rest, func(a, b frame) bool { return a.cursor == b.cursor && string(a.payload) == string(b.payload) }))
	}
	some, err := pullFrames(t.Context(), conn, marshal(t, &msg.PullRequest{LastFrame: wire.Some[uint64](4)}), tag+3)
	require.NoError(t, err)
	require.Equal(t, frames[3:4], some)

	_, err = pullFrames(t.Context(), conn, emptyMessage, tag+6)
	require.Equal(t, rpc.OutOfRange, rpc.CodeOf(err))
	_, err = pullFrames(t.Context(), conn, marshal(t, &msg.PullRequest{ShardSize: wire.Some[uint32](1000)}), tag+2)
	require.Equal(t, rpc.FailedPrecondition, rpc.CodeOf(err))
	require.NoError(t, s.LoadTensors([]tensor.Tensor{w, floats(t, "x", nil, 1)}, nil))
	_, err = pullFrames(t.Context(), conn, emptyMessage, tag+2)
	require.Equal(t, rpc.FailedPrecondition, rpc.CodeOf(err), "the cursor alone notices new content")
}

// A script is what a dishonest server sends. Its header gets a right checksum.
type script struct {
	header msg.PullHeader
	shards []msg.Shard
}

func honest() *script {
	return &script{
		header: msg.PullHeader{RequestChecksum: xxh3.Hash(emptyMessage), ShardSize: 4, Listing: msg.Listing{
			Version: wire.Some("v"),
			Tensors: []msg.TensorInfo{{Name: wire.Some("w"), Dtype: wire.Some("U8"), Shape: []int64{10}}},
		}},
		shards: []msg.Shard{{Data: []byte("0123")}, {Offset: 4, Data: []byte("4567")}, {Offset: 8, Data: []byte("89")}},
	}
}

func (s *script) frames(t testing.TB) []rpc.Raw {
	s.header.Checksum = xxh3.Hash(marshal(t, &s.header)[8:])
	frames := []rpc.Raw{marshal(t, &msg.PullResponse{Branch: &msg.PullResponseHeader{PullHeader: s.header}})}
	for _, shard := range s.shards {
		frames = append(frames, marshal(t, &msg.PullResponse{Branch: &msg.PullResponseShard{Shard: shard}}))
	}
	return frames
}

// replay returns a client of a server that sends whatever frames holds.
func replay(t testing.TB, frames *atomic.Pointer[[]rpc.Raw]) *tensorrpc.Client {
	url, _ := listen(t, loopback, func(server *rpc.Server) {
		rawPull.Register(server, func(ctx context.Context, _ *rpc.Raw, stream *rpc.ServerStream[rpc.Raw]) (err error) {
			all := *frames.Load()
			for n := rpc.CallFrom(ctx).Cursor(); n < uint64(len(all)) && err == nil; n++ {
				err = stream.SendWithCursor(&all[n], n+1)
			}
			return err
		})
	})
	return dial(t, url)
}

func TestClientDoesNotTrustTheServer(t *testing.T) {
	var frames atomic.Pointer[[]rpc.Raw]
	client, dir := replay(t, &frames), t.TempDir()
	frames.Store(new(honest().frames(t)))
	model, err := client.Pull(t.Context())
	require.NoError(t, err)
	require.Equal(t, "0123456789", string(model.Tensors[0].Data))

	info := func(s *script) *msg.TensorInfo { return &s.header.Listing.Tensors[0] }
	for name, lie := range map[string]func(*script){
		"gap":             func(s *script) { s.shards = slices.Delete(s.shards, 1, 2) },
		"repeat":          func(s *script) { s.shards[1] = s.shards[0] },
		"swap":            func(s *script) { s.shards[0], s.shards[1] = s.shards[1], s.shards[0] },
		"early end":       func(s *script) { s.shards = s.shards[:2] },
		"extra shard":     func(s *script) { s.shards = append(s.shards, s.shards[2]) },
		"long shard":      func(s *script) { s.shards[2].Data = []byte("89ab") },
		"short shard":     func(s *script) { s.shards[2].Data = nil },
		"far offset":      func(s *script) { s.shards[1].Offset = 1 << 63 },
		"other tensor":    func(s *script) { s.shards[1].Tensor = 1 },
		"other request":   func(s *script) { s.header.RequestChecksum++ },
		"no shard size":   func(s *script) { s.header.ShardSize = 0 },
		"huge shard size": func(s *script) { s.header.ShardSize = 1 << 31 },
		"no version":      func(s *script) { s.header.Listing.Version = wire.Opt[string]{} },
		"split at start":  func(s *script) { s.header.Listing.LastFrame = wire.Some[uint64](1) },
		"split past end":  func(s *script) { s.header.Listing.LastFrame = wire.Some[uint64](4) },
		"keyed scalar":    func(s *script) { info(s).Keys, info(s).Shape = wire.Some("string"), nil },
		"negative shape":  func(s *script) { info(s).Shape = []int64{-10, -1} },
		"shape overflows": func(s *script) { info(s).Shape = []int64{1 << 40, 1 << 40} },
		"endless":         func(s *script) { info(s).Shape = []int64{1 << 60} },
		"name twice":      func(s *script) { s.header.Listing.Tensors = slices.Repeat(s.header.Listing.Tensors, 2) },
	} {
		s := honest()
		lie(s)
		frames.Store(new(s.frames(t)))
		_, err := client.Pull(t.Context())
		require.ErrorIs(t, err, tensorrpc.ErrCorrupt, name)
		_, err = client.PullFile(t.Context(), filepath.Join(dir, "m.safetensors"))
		require.ErrorIs(t, err, tensorrpc.ErrCorrupt, name)
		requireEmpty(t, dir)
	}
}

func TestNamesFromALaterVersionAreUnsupported(t *testing.T) {
	var frames atomic.Pointer[[]rpc.Raw]
	client := replay(t, &frames)
	for name, info := range map[string]msg.TensorInfo{
		"U7": {Dtype: wire.Some("U7")}, "float": {Dtype: wire.Some("U8"), Shape: []int64{10}, Keys: wire.Some("float")},
	} {
		s := honest()
		s.header.Listing.Tensors[0] = info
		frames.Store(new(s.frames(t)))
		_, err := client.Pull(t.Context())
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.NotErrorIs(t, err, tensorrpc.ErrCorrupt)
		require.ErrorContains(t, err, name)
	}
}

func TestClientDoesNotTrustGatheredRows(t *testing.T) {
	var answer atomic.Pointer[msg.GatherResponse]
	url, _ := listen(t, loopback, func(server *rpc.Server) {
		msg.TensorStoreGatherMethod.Register(server, func(context.Context, *msg.GatherRequest) (*msg.GatherResponse, error) { return answer.Load(), nil })
	})
	client := dial(t, url)
	for name, lie := range map[string]func(*msg.GatherResponse){
		"":               func(*msg.GatherResponse) {},
		"short":          func(r *msg.GatherResponse) { r.Data = r.Data[1:] },
		"count":          func(r *msg.GatherResponse) { r.Count = 3 },
		"dtype":          func(r *msg.GatherResponse) { r.Info.Dtype = wire.Some("I8") },
		"shape":          func(r *msg.GatherResponse) { r.Info.RowShape = []int64{-3} },
		"missing beyond": func(r *msg.GatherResponse) { r.Info.Missing = []uint32{2} },
		"missing twice":  func(r *msg.GatherResponse) { r.Info.Missing = []uint32{1, 1} },
	} {
		res := &msg.GatherResponse{Count: 2, Data: make([]byte, 6), Info: msg.RowsInfo{Dtype: wire.Some("U8"), RowShape: []int64{3}, Missing: []uint32{1}}}
		lie(res)
		answer.Store(res)
		_, err := client.Gather(t.Context(), tensorrpc.Query{Tensor: "w", Keys: []string{"a", "b"}, DType: tensor.U8})
		require.Equal(t, name != "", errors.Is(err, tensorrpc.ErrCorrupt), "%s: %v", name, err)
	}
}

func TestTensorOf5GB(t *testing.T) {
	if runtime.GOOS != "linux" || strconv.IntSize < 64 {
		t.Skip("it needs a sparse file, and room to map it")
	}
	const size int64 = 5e9
	header := `{"w":{"dtype":"U8","shape":[5000,1000000],"data_offsets":[0,5000000000]}}`
	f, err := os.Create(filepath.Join(t.TempDir(), "m.safetensors"))
	require.NoError(t, err)
	defer f.Close()
	n, err := f.Write(append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header...))
	require.NoError(t, err)
	_, err = f.WriteAt([]byte("end"), int64(n)+size-3)
	require.NoError(t, err)
	s := serve(t, f.Name())
	model, err := s.client.Pull(t.Context(), tensorrpc.WithSlice("w", 0, 4999, 5000), tensorrpc.WithLocalVersion())
	require.NoError(t, err)
	require.Equal(t, "\x00end", string(model.Tensors[0].Data[1000000-4:]))

	conn, req := connect(t, s.url), &msg.PullRequest{Version: wire.Some(model.Version), LastFrame: wire.Some[uint64](1)}
	frames, err := pullFrames(t.Context(), conn, marshal(t, req), 0)
	require.NoError(t, err)
	req.LastFrame.Set = false
	frames, err = pullFrames(t.Context(), conn, marshal(t, req), frames[0].cursor+uint64(size>>20))
	require.NoError(t, err)
	require.Len(t, frames, 1)
	require.Equal(t, uint64(size&^(1<<20-1)), binary.LittleEndian.Uint64(frames[0].payload[9:]))
	require.True(t, bytes.HasSuffix(frames[0].payload, []byte("end")))
}
