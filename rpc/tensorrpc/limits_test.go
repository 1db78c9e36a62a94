package tensorrpc_test

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

func TestLimitOnShards(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		s := serveTensors(t, tensor.Tensor{Name: "w", DType: tensor.U8, Shape: tensor.Shape{16<<20 + 1}, Data: make([]byte, 16<<20+1)})
		for _, c := range []struct {
			opt  tensorrpc.Option
			want int
		}{
			{tensorrpc.WithDType(0), 1 << 20},
			{tensorrpc.WithShardSize(16 << 20), 16 << 20},
			{tensorrpc.WithRing(newRing(t, 1, 3<<20)), 3 << 20},
			{tensorrpc.WithRing(newRing(t, 1, 17<<20)), 16 << 20},
		} {
			stream, err := s.client.Stream(t.Context(), c.opt)
			require.NoError(t, err)
			shard, err := stream.Receive()
			require.NoError(t, err)
			require.Equal(t, c.want, len(shard.Data))
			_ = shard.Slot.Release() // there may be none
			require.NoError(t, stream.Close())
		}
		_, err := s.client.Pull(t.Context(), tensorrpc.WithShardSize(16<<20+1))
		require.ErrorContains(t, err, "WithShardSize")
		frames, err := pullFrames(t.Context(), connect(t, s.url), marshal(t, &msg.PullRequest{ShardSize: wire.Some[uint32](16<<20 + 1)}), 0)
		require.NoError(t, err)
		require.Equal(t, 32+16<<20, len(frames[1].payload), "the server keeps to it too")
	}, "Bytes in a shard")
}

// The server announces a tensor, sends one shard of it and ends. The cap on memory
// shows that the announcement claims none.
func TestLimitOnAPull(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		var frames atomic.Pointer[[]rpc.Raw]
		client := replay(t, &frames)
		pull := func(size int64, opts ...tensorrpc.Option) error {
			s := honest()
			s.header.ShardSize, s.header.Listing.Tensors[0].Shape[0], s.shards = 1<<20, size, []msg.Shard{{Data: make([]byte, 1<<20)}}
			frames.Store(new(s.frames(t)))
			_, err := client.Pull(t.Context(), opts...)
			return err
		}
		memory := int64(min(vm.Memory(), math.MaxInt))
		if memory == 0 {
			memory = min(16<<30, math.MaxInt)
		}
		const accepted = `offset 1048576 of tensor "w" was due`
		require.ErrorContains(t, pull(memory), accepted)
		require.ErrorIs(t, pull(memory+1), tensorrpc.ErrLimit)
		require.ErrorContains(t, pull(memory+1), "WithMaxSize")
		require.ErrorContains(t, pull(1<<50, tensorrpc.WithMaxSize(0)), accepted)
		require.NoError(t, pull(1<<20, tensorrpc.WithMaxSize(1<<20)))
		require.ErrorIs(t, pull(1<<20, tensorrpc.WithMaxSize(1<<20-1)), tensorrpc.ErrLimit)
	}, "Bytes that a pull accepts")
}

func TestLimitOnDamagedShards(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		s := serveTensors(t, sample()...)
		pull := func(damaged int, opts ...tensorrpc.Option) error {
			model, err := dial(t, newProxy(t, s.url, nil, flip(500_000, damaged)).url).Pull(t.Context(), append(opts, tensorrpc.WithChecksums())...)
			if err == nil {
				requireSame(t, sample(), model.Tensors)
			}
			return err
		}
		require.NoError(t, pull(2))
		require.ErrorIs(t, pull(3), tensorrpc.ErrCorrupt)
		require.ErrorIs(t, pull(1, tensorrpc.WithRetryTimeout(0)), tensorrpc.ErrCorrupt)
	}, "Repeats of a shard that came damaged")
}

func TestLimitOnGlobs(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		client := serveTensors(t, table(t)).client
		list := func(globs, size int) error {
			_, err := client.List(t.Context(), tensorrpc.WithMatch(slices.Repeat([]string{strings.Repeat("*", size)}, globs)...))
			return err
		}
		require.NoError(t, list(1024, 1024))
		requireExhausted(t, list(1025, 1), "1024 globs")
		requireExhausted(t, list(1, 1025), "1024 bytes")
	}, "Globs in a request; bytes in a glob")
}

func requireExhausted(t *testing.T, err error, text string) {
	t.Helper()
	require.Equal(t, rpc.ResourceExhausted, rpc.CodeOf(err), err)
	require.ErrorContains(t, err, text)
}

func TestLimitOnGather(t *testing.T) {
	limittest.Run(t, 512<<20, func(t *testing.T) {
		const rowSize, most = 6144, 60 << 20 / 6144
		source := random("e", tensor.F32, 2, rowSize/4)
		gather := func(count int, opts ...tensorrpc.ServiceOption) error {
			s := newSite(t, loopback, opts...)
			require.NoError(t, s.LoadTensors([]tensor.Tensor{source}, nil))
			q := tensorrpc.Query{Tensor: "e", Rows: make([]int64, count)}
			q.Rows[count-1] = 1
			rows, err := s.client.Gather(t.Context(), q)
			if err == nil {
				require.Equal(t, source.Data, rows.Data[(count-2)*rowSize:])
			}
			return err
		}
		require.NoError(t, gather(most))
		requireExhausted(t, gather(most+1), "WithMaxGatherSize")
		require.NoError(t, gather(most+1, tensorrpc.WithMaxGatherSize(0)))
		requireExhausted(t, gather(4<<30/rowSize+1, tensorrpc.WithMaxGatherSize(0)), "over the limit")
	}, "Bytes of rows in one Gather")
}

func TestLimitOnAPushedFile(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		dir := t.TempDir()
		announce := func(size uint64, opts ...tensorrpc.ServiceOption) error {
			call, err := msg.TensorStorePushMethod.Call(t.Context(), connect(t, newSite(t, loopback, append(opts, tensorrpc.WithPush(dir))...).url))
			require.NoError(t, err)
			_ = call.Send(&msg.PushRequest{Name: wire.Some("m"), Size: wire.Some(size), Checksum: wire.Some(xxh3.HashString("m"))})
			_, err = call.CloseAndReceive()
			return err
		}
		const accepted = "ended after 0"
		require.ErrorContains(t, announce(64<<30), accepted)
		requireExhausted(t, announce(64<<30+1), "WithMaxPushSize")
		require.ErrorContains(t, announce(1<<60, tensorrpc.WithMaxPushSize(0)), accepted)

		path := write(t, "m.safetensors", sample())
		push := func(limit int, name string) error {
			_, err := newSite(t, loopback, tensorrpc.WithPush(dir), tensorrpc.WithMaxPushSize(int64(limit))).client.Push(t.Context(), path, name)
			return err
		}
		size := len(read(t, path))
		requireExhausted(t, push(size-1, ""), "WithMaxPushSize")
		require.ErrorContains(t, push(size, strings.Repeat("n", 256)), "up to 255 bytes")
		requireEmpty(t, dir)
		require.NoError(t, push(size, strings.Repeat("n", 255)))
	}, "Bytes in a pushed file", "Bytes in a pushed file's name")
}

// deflated writes an npz whose one member says that it has so many zeros, and has
// as many as present.
func deflated(t *testing.T, zeros, present int) string {
	header := fmt.Sprintf("{'descr': '|u1', 'fortran_order': False, 'shape': (%10d,), }\n", zeros)
	npy := slices.Concat([]byte("\x93NUMPY\x01\x00"), []byte{byte(len(header)), 0}, []byte(header), make([]byte, present))
	var packed, archive bytes.Buffer
	packer, err := flate.NewWriter(&packed, flate.BestSpeed)
	require.NoError(t, err)
	_, err = packer.Write(npy)
	require.NoError(t, errors.Join(err, packer.Close()))
	packed.Write(make([]byte, (zeros-present)/1000)) // so that the ratio is a possible one
	w := zip.NewWriter(&archive)
	member, err := w.CreateRaw(&zip.FileHeader{
		Name: "zeros.npy", Method: zip.Deflate, CRC32: crc32.ChecksumIEEE(npy),
		CompressedSize64: uint64(packed.Len()), UncompressedSize64: uint64(len(npy) - present + zeros),
	})
	require.NoError(t, err)
	_, err = member.Write(packed.Bytes())
	require.NoError(t, errors.Join(err, w.Close()))
	path := filepath.Join(t.TempDir(), "m.npz")
	require.NoError(t, os.WriteFile(path, archive.Bytes(), 0o600))
	return path
}

func TestLimitOnWhatAPushedFileDecodesTo(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		push := func(path string, opts ...tensorrpc.ServiceOption) error {
			_, err := newSite(t, loopback, append(opts, tensorrpc.WithPush(t.TempDir()))...).client.Push(t.Context(), path, "")
			return err
		}
		const header = 77 // which is inflated too
		requireExhausted(t, push(deflated(t, 1<<30-header+1, 0)), "1073741825, over 1073741824")
		path := deflated(t, 100_000-header, 100_000-header)
		require.NoError(t, push(path, tensorrpc.WithMaxPushSize(100_000)))
		requireExhausted(t, push(path, tensorrpc.WithMaxPushSize(99_999)), "WithMaxDecodedSize")
		require.NoError(t, push(path, tensorrpc.WithMaxPushSize(99_999), tensorrpc.WithOpenOptions(store.WithMaxDecodedSize(1<<20))))
	}, "Bytes that a pushed file (a compressed npz, say) decodes to")
}
