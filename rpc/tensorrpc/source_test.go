package tensorrpc_test

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/sourcetest"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// writeGGUF writes a GGUF file of one F32 matrix.
func writeGGUF(t *testing.T, x tensor.Tensor) string {
	le := binary.LittleEndian
	b := le.AppendUint64(le.AppendUint64(le.AppendUint32([]byte("GGUF"), 3), 1), 0) // version, tensors, metadata
	b = le.AppendUint32(append(le.AppendUint64(b, uint64(len(x.Name))), x.Name...), 2)
	b = le.AppendUint64(le.AppendUint64(b, uint64(x.Shape[1])), uint64(x.Shape[0]))
	b = le.AppendUint64(le.AppendUint32(b, 0), 0) // type, offset
	b = append(append(b, make([]byte, -len(b)&31)...), x.Data...)
	path := filepath.Join(t.TempDir(), "w.gguf")
	require.NoError(t, os.WriteFile(path, b, 0o600))
	return path
}

// serveFromSource serves a file through a source that cannot lend its bytes.
func serveFromSource(t *testing.T, path string) (*site, *sourcetest.Counter) {
	counter := new(sourcetest.Counter)
	t.Cleanup(func() { require.Zero(t, counter.Open(), "the closed service keeps a source open") })
	s := newSite(t, loopback, tensorrpc.WithOpenOptions(counter.Option(t.Context())))
	require.NoError(t, s.Load(path))
	return s, counter
}

func TestEachFormatIsServedFromASourceThatIsNoFile(t *testing.T) {
	const rowSize, slack = 4096, 8 << 10 // for the bytes that tell the format, and for checksums
	w := random("w", tensor.F32, 800, rowSize/4)
	size := int64(len(w.Data))
	for _, path := range []string{
		write(t, "w.safetensors", []tensor.Tensor{w}), writeGGUF(t, w), write(t, "w.npy", []tensor.Tensor{w}), write(t, "w.tbop", []tensor.Tensor{w}),
	} {
		t.Run(filepath.Ext(path)[1:], func(t *testing.T) {
			ctx, local := t.Context(), tensorrpc.WithLocalVersion()
			s, counter := serveFromSource(t, path)
			var before int64
			requireRead := func(what string, want int64) {
				t.Helper()
				got := counter.Bytes() - before
				before += got
				require.GreaterOrEqual(t, got, want, what)
				require.LessOrEqual(t, got, want+want/100+slack, what)
			}
			requireRead("loading reads the header or index", 1)

			listing, err := s.client.List(ctx)
			require.NoError(t, err)
			require.Equal(t, []store.Info{{Name: "w", DType: w.DType, Shape: w.Shape}}, listing.Tensors)
			require.Equal(t, before, counter.Bytes(), "listing reads nothing more")

			model, err := s.client.Pull(ctx, local, tensorrpc.WithSlice("w", 0, 100, 200))
			require.NoError(t, err)
			require.Equal(t, w.Data[100*rowSize:200*rowSize], model.Tensors[0].Data)
			requireRead("a slice reads its rows", 100*rowSize)

			rows, err := s.client.Gather(ctx, tensorrpc.Query{Tensor: "w", Rows: []int64{799}})
			require.NoError(t, err)
			require.Equal(t, w.Data[799*rowSize:], rows.Data)
			requireRead("a gather reads its row", rowSize)

			model, err = s.client.Pull(ctx, local, tensorrpc.WithChecksums())
			require.NoError(t, err)
			requireSame(t, []tensor.Tensor{w}, model.Tensors)
			requireRead("a pull reads each byte once", size)

			options := []tensorrpc.Option{tensorrpc.WithDType(tensor.BF16), tensorrpc.WithSlice("w", 1, 3, 700)}
			want, err := serve(t, path).client.Pull(ctx, options...)
			require.NoError(t, err)
			model, err = s.client.Map(ctx, options...)
			require.NoError(t, err)
			requireSame(t, want.Tensors, model.Tensors)
			require.Equal(t, want.Version, model.Version)

			counter.Fail(errors.New("the bucket is gone"))
			_, err = s.client.Pull(ctx)
			require.ErrorContains(t, err, "the bucket is gone")
		})
	}
}

func TestKeysAndChangesComeThroughASource(t *testing.T) {
	table := random("table", tensor.F32, 3, 100)
	path := writeKeyed(t, table, store.StringKeys, []string{"a", "b", "c"})
	s, _ := serveFromSource(t, path)
	rows, err := s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "table", Keys: []string{"c", "z"}})
	require.NoError(t, err)
	require.Equal(t, table.Data[800:], rows.Data[:400])
	require.Equal(t, []int{1}, rows.Missing)

	out := filepath.Join(t.TempDir(), "copy.tbop")
	listing, err := s.client.PullFile(t.Context(), out)
	require.NoError(t, err)
	digest, err := open(t, out).Digest()
	require.NoError(t, err)
	require.Equal(t, listing.Version, digest.String(), "the copy has the rows and their keys")

	overwrite(t, path)
	_, err = s.client.Pull(t.Context())
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
}
