package tensorrpc_test

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestSeveralFilesAreOneCatalogue(t *testing.T) {
	all := sample()
	a := write(t, "a.safetensors", all[:3], store.WithMetadata(map[string]string{"both": "a", "a": "1"}))
	b := write(t, "b.tbop", all[3:8], store.WithMetadata(map[string]string{"both": "b", "b": "2"}))
	s := serve(t, a, b)
	require.NoError(t, s.LoadTensors(all[8:], map[string]string{"both": "memory", "m": "3"}))
	check := func() {
		model, err := s.client.Pull(t.Context())
		require.NoError(t, err)
		requireSame(t, all, model.Tensors)
		require.Equal(t, map[string]string{"both": "a", "a": "1", "b": "2", "m": "3"}, model.Metadata)
	}
	check()

	err := s.Load(a, write(t, "again.tbop", all[2:4]))
	require.ErrorContains(t, err, `tensor "c.bytes" is in both`)
	require.ErrorContains(t, err, "again.tbop")
	require.ErrorIs(t, s.Load(a, filepath.Join(t.TempDir(), "absent")), fs.ErrNotExist)
	require.ErrorContains(t, s.Load(), "no file")
	require.ErrorIs(t, s.LoadTensors([]tensor.Tensor{{Name: "short", DType: tensor.F32}}, nil), tensor.ErrShape)
	check()

	require.NoError(t, s.Close())
	require.ErrorIs(t, s.Load(a), fs.ErrClosed)
	_, err = s.client.List(t.Context())
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err))
}

func TestVersionFollowsContent(t *testing.T) {
	a, b := write(t, "a.safetensors", sample()[:4]), write(t, "b.tbop", sample()[4:])
	version := func(s *site) string {
		v, err := s.client.Version(t.Context())
		require.NoError(t, err)
		own, err := s.Version(t.Context())
		require.NoError(t, err)
		require.Equal(t, own, v)
		return v
	}
	require.Equal(t, version(serve(t, a, b)), version(serve(t, b, a)))
	require.NotEqual(t, version(serve(t, a, b)), version(serve(t, a)))

	w := random("w", tensor.U8, 2, 3)
	seen := map[string]bool{}
	for _, variant := range []tensor.Tensor{
		w, {Name: "v", DType: w.DType, Shape: w.Shape, Data: w.Data}, {Name: "w", DType: tensor.I8, Shape: w.Shape, Data: w.Data},
		{Name: "w", DType: w.DType, Shape: tensor.Shape{3, 2}, Data: w.Data}, {Name: "w", DType: w.DType, Shape: w.Shape, Data: make([]byte, 6)},
	} {
		seen[version(serveTensors(t, variant))] = true
	}
	require.Len(t, seen, 5)
}

// A file that cannot be read to its end shows which calls read it all.
func TestVersionIsComputedOnlyWhenNeeded(t *testing.T) {
	skipIfMappingsLockFiles(t)
	spoiled := write(t, "a.safetensors", sample()[:4])
	s := serve(t, spoiled, write(t, "b.safetensors", sample()[4:]))
	overwrite(t, spoiled)
	listing, err := s.client.List(t.Context())
	require.NoError(t, err)
	require.Empty(t, listing.Version)
	_, err = s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "h.embed", Rows: []int64{1}})
	require.NoError(t, err)
	model, err := s.client.Pull(t.Context(), tensorrpc.WithNames("h.embed"), tensorrpc.WithLocalVersion())
	require.NoError(t, err)
	_, err = s.client.Pull(t.Context(), tensorrpc.WithNames("h.embed"), tensorrpc.WithVersion(model.Version))
	require.NoError(t, err)
	_, err = s.client.Pull(t.Context(), tensorrpc.WithNames("h.embed"))
	require.ErrorIs(t, err, tensorrpc.ErrChanged)

	require.NoError(t, s.Reload())
	_, err = s.client.Pull(t.Context(), tensorrpc.WithVersion(model.Version))
	require.ErrorIs(t, err, tensorrpc.ErrChanged, "a local version ends with its catalogue")
}

// adminOnly hides a tensor from callers who do not say that they are the admin.
func adminOnly(secret string) tensorrpc.ServiceOption {
	return tensorrpc.WithAccess(func(ctx context.Context, name string) bool {
		return name != secret || rpc.CallFrom(ctx).Metadata()["role"] == "admin"
	})
}

var asAdmin = tensorrpc.WithCallMetadata(rpc.Metadata{"role": "admin"})

func TestAccess(t *testing.T) {
	s := newSite(t, loopback, adminOnly("i.index"))
	require.NoError(t, s.LoadTensors(sample(), nil))
	model, err := s.client.Pull(t.Context())
	require.NoError(t, err)
	requireSame(t, sample()[:8], model.Tensors)
	_, err = s.client.List(t.Context(), tensorrpc.WithMatch("i*"))
	require.ErrorIs(t, err, store.ErrNoTensor)
	_, err = s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "i.index"})
	require.ErrorIs(t, err, store.ErrNoTensor)
	model, err = s.client.Pull(t.Context(), asAdmin)
	require.NoError(t, err)
	requireSame(t, sample(), model.Tensors)
}

func TestDescriptor(t *testing.T) {
	set := tensorrpc.Descriptor()
	require.Len(t, set.Schemas, 1)
	require.Equal(t, "tensorbop", set.Schemas[0].Package.Value)
}

func TestErrorsDoNotTellWhereShardsAre(t *testing.T) {
	skipIfMappingsLockFiles(t)
	shard := write(t, "part.safetensors", []tensor.Tensor{random("w", tensor.U8, 1000)})
	index := filepath.Join(filepath.Dir(shard), "model.safetensors.index.json")
	require.NoError(t, os.WriteFile(index, []byte(`{"weight_map": {"w": "part.safetensors"}}`), 0o600))
	s := serve(t, index)
	overwrite(t, shard)
	_, err := s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "w", Rows: []int64{0}})
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
	require.ErrorContains(t, err, "ABORTED: part.safetensors: ")
}

func TestAMissingServiceIsNotAMissingTensor(t *testing.T) {
	url, _ := listen(t, loopback, func(*rpc.Server) {})
	_, err := dial(t, url).Pull(t.Context())
	require.Equal(t, rpc.NotFound, rpc.CodeOf(err))
	require.NotErrorIs(t, err, store.ErrNoTensor)
}

func TestAClientClosesOnlyWhatItDialled(t *testing.T) {
	url := serveTensors(t, table(t)).url
	dialled, err := tensorrpc.Dial(url)
	require.NoError(t, err)
	for client, want := range map[*tensorrpc.Client]bool{dialled: false, dial(t, url): true} {
		require.NoError(t, client.Close())
		_, err := client.List(t.Context())
		require.Equal(t, want, err == nil, err)
	}
}
