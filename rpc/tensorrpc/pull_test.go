package tensorrpc_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestPullEveryKindOfTensor(t *testing.T) {
	metadata := map[string]string{"format": "pt", "": "empty key"}
	for _, name := range []string{"m.safetensors", "m.tbop"} {
		want := sample()
		if name == "m.tbop" {
			want = append(want, random("q", tensor.Q4_K, 9, 512))
		}
		path := write(t, name, want, store.WithMetadata(metadata))
		digest, err := open(t, path).Digest()
		require.NoError(t, err)
		s := serve(t, path)
		for _, opts := range [][]tensorrpc.Option{nil, {tensorrpc.WithChecksums(), tensorrpc.WithShardSize(1001)}} {
			model, err := s.client.Pull(t.Context(), opts...)
			require.NoError(t, err)
			requireSame(t, want, model.Tensors)
			require.Equal(t, metadata, model.Metadata)
			require.Equal(t, digest.String(), model.Version)
			for _, got := range model.Tensors {
				require.True(t, len(got.Data) == 0 || cast.Aligned(got.Data, 64))
			}

			out := filepath.Join(t.TempDir(), name)
			_, err = s.client.PullFile(t.Context(), out, opts...)
			require.NoError(t, err)
			requireSame(t, want, tensorsOf(t, open(t, out)))
			require.Equal(t, metadata, open(t, out).Metadata())
		}
	}
}

func TestPullMetadataAlone(t *testing.T) {
	for _, metadata := range []map[string]string{{}, {"note": "nothing here"}} {
		s := serve(t, write(t, "m.safetensors", nil, store.WithMetadata(metadata)))
		out := filepath.Join(t.TempDir(), "copy.safetensors")
		listing, err := s.client.PullFile(t.Context(), out)
		require.NoError(t, err)
		require.Empty(t, listing.Tensors)
		require.Equal(t, metadata, open(t, out).Metadata())
	}
}

func TestPullSharedFiles(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Shared(t, "tensors"), "*"))
	require.NoError(t, err)
	pulled := 0
	for _, path := range paths {
		switch filepath.Base(path) {
		case "README.md", "expected.json", "structured.npy":
			continue
		case "sharded":
			path = filepath.Join(path, "model.safetensors.index.json")
		}
		f, s, out := open(t, path), serve(t, path), filepath.Join(t.TempDir(), "copy.tbop")
		model, err := s.client.Pull(t.Context(), tensorrpc.WithShardSize(10000))
		require.NoError(t, err, path)
		requireSame(t, tensorsOf(t, f), model.Tensors)

		// Equal digests mean equal tensors, keys and metadata.
		listing, err := s.client.PullFile(t.Context(), out, tensorrpc.WithChecksums())
		require.NoError(t, err, path)
		digest, err := open(t, out).Digest()
		require.NoError(t, err)
		require.Equal(t, listing.Version, digest.String(), path)
		pulled++
	}
	require.GreaterOrEqual(t, pulled, 21)
}

func TestPayloadIsAlignedWhateverPrecedesIt(t *testing.T) {
	var want []tensor.Tensor
	for n := 1; n < 70; n++ {
		want = append(want, random(strings.Repeat("n", n), tensor.U8, int64(n*37)))
	}
	s := serve(t, write(t, "m.safetensors", want, store.WithMetadata(map[string]string{"odd": "xyz"})))
	for _, align := range []int{64, 128, 256, 4096} {
		a := arena.New(arena.WithAlign(align))
		model, err := s.client.Pull(t.Context(), tensorrpc.WithArena(a))
		require.NoError(t, err)
		requireSame(t, want, model.Tensors)
		for _, got := range model.Tensors {
			require.True(t, cast.Aligned(got.Data, align))
		}
		stream, err := s.client.Stream(t.Context(), tensorrpc.WithArena(a), tensorrpc.WithShardSize(333))
		require.NoError(t, err)
		got, err := collect(stream, func(shard tensorrpc.Shard) { require.True(t, cast.Aligned(shard.Data, align)) })
		require.NoError(t, err)
		requireSame(t, want, got)
	}
}

func TestPullConverts(t *testing.T) {
	s := serveTensors(t, sample()...)
	for _, d := range []tensor.DType{tensor.F32, tensor.F16, tensor.BF16, tensor.F64, tensor.F8E4M3} {
		var want []tensor.Tensor
		for _, source := range sample() {
			want = append(want, converted(t, source, d))
		}
		model, err := s.client.Pull(t.Context(), tensorrpc.WithDType(d), tensorrpc.WithShardSize(50001))
		require.NoError(t, err)
		requireSame(t, want, model.Tensors)
	}
	_, err := s.client.Pull(t.Context(), tensorrpc.WithDType(tensor.I8))
	require.ErrorContains(t, err, "to I8 is unsupported")
	require.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestPullIntoDestinations(t *testing.T) {
	s := serveTensors(t, sample()...)
	mine := map[string][]byte{}
	model, err := s.client.Pull(t.Context(), tensorrpc.WithDestination(func(info store.Info) ([]byte, error) {
		mine[info.Name] = []byte(strings.Repeat("#", int(info.Size())+3))
		return mine[info.Name], nil
	}))
	require.NoError(t, err)
	requireSame(t, sample(), model.Tensors)
	for _, want := range sample() {
		require.True(t, string(mine[want.Name]) == string(want.Data)+"###", want.Name)
	}
	embed, err := model.Tensor("h.embed")
	require.NoError(t, err)
	require.Same(t, &mine["h.embed"][0], &embed.Data[0])
	_, err = model.Tensor("absent")
	require.ErrorIs(t, err, store.ErrNoTensor)

	_, err = s.client.Pull(t.Context(), tensorrpc.WithDestination(func(store.Info) ([]byte, error) { return make([]byte, 8), nil }))
	require.ErrorIs(t, err, io.ErrShortBuffer)
	require.ErrorContains(t, err, "c.bytes")
	full := errors.New("the device is full")
	_, err = s.client.Pull(t.Context(), tensorrpc.WithDestination(func(store.Info) ([]byte, error) { return nil, full }))
	require.ErrorIs(t, err, full)
	_, err = s.client.Pull(t.Context(), tensorrpc.WithArena(arena.New(arena.WithMaxSize(1<<20))))
	require.ErrorIs(t, err, arena.ErrLimit)
}

func TestPullFileReportsProgress(t *testing.T) {
	s := serveTensors(t, random("w", tensor.U8, 2500))
	var reports []string
	_, err := s.client.PullFile(t.Context(), filepath.Join(t.TempDir(), "w.npy"), tensorrpc.WithShardSize(1000),
		tensorrpc.WithProgress(func(done, total int64) { reports = append(reports, fmt.Sprint(done, "/", total)) }))
	require.NoError(t, err)
	require.Equal(t, []string{"0/2500", "1000/2500", "2000/2500", "2500/2500"}, reports)
}

func TestPullFileKeepsKeys(t *testing.T) {
	const rows = 30000 // more than one batch of keys
	table := random("table", tensor.F16, rows, 2)
	for kind, format := range map[store.KeyKind]string{
		store.StringKeys: "word-%d", store.Uint64Keys: "7%d", store.UUIDKeys: "00000000-0000-0000-0000-%012d",
	} {
		keys := make([]string, rows)
		for i := range keys {
			keys[i] = fmt.Sprintf(format, i)
		}
		s, out := serve(t, writeKeyed(t, table, kind, keys)), filepath.Join(t.TempDir(), "part.tbop")
		_, err := s.client.PullFile(t.Context(), out, tensorrpc.WithSlice("table", 0, 100, rows-1), tensorrpc.WithLocalVersion())
		require.NoError(t, err)
		part, err := open(t, out).Table("table")
		require.NoError(t, err)
		require.Equal(t, kind, part.Keys().Kind())
		for i, key := range keys {
			row, found, err := store.Lookup(part, key)
			if err != nil || found != (i >= 100 && i < rows-1) || found && string(row.Data) != string(table.Data[4*i:][:4]) {
				t.Fatalf("key %q: found %v, %v", key, found, err)
			}
		}

		var warning string
		_, err = s.client.PullFile(t.Context(), out+".safetensors", tensorrpc.WithWarnings(func(text string) { warning = text }))
		require.NoError(t, err)
		require.Contains(t, warning, "left out the keys")
	}
}

func TestFailedPullFileLeavesThePathAlone(t *testing.T) {
	s := serveTensors(t, random("q", tensor.Q4_0, 4, 32))
	dir := t.TempDir()
	out := filepath.Join(dir, "m.safetensors")
	_, err := s.client.PullFile(t.Context(), out)
	require.ErrorContains(t, err, "Q4_0")
	_, err = s.client.PullFile(t.Context(), filepath.Join(dir, "m.bin"))
	require.ErrorContains(t, err, "m.bin")
	requireEmpty(t, dir)

	require.NoError(t, os.WriteFile(out, []byte("precious"), 0o600))
	s.server.Close()
	_, err = s.client.PullFile(t.Context(), out)
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err))
	kept, err := os.ReadFile(out)
	require.NoError(t, err)
	require.Equal(t, "precious", string(kept))
}

// The first shards of a tensor this large come before its memory is taken.
func TestPullOneLargeTensor(t *testing.T) {
	want := large()[1]
	url := serveTensors(t, want).url
	for _, client := range []*tensorrpc.Client{dial(t, url), dial(t, url, url, url)} {
		model, err := client.Pull(t.Context(), tensorrpc.WithShardSize(100_000))
		require.NoError(t, err)
		requireSame(t, []tensor.Tensor{want}, model.Tensors)
		require.True(t, cast.Aligned(model.Tensors[0].Data, 64))
	}
}
