package tensorrpc_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/catalog/remote"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func newSet(t *testing.T, parts catalog.Parts) *catalog.Set {
	set, err := catalog.New(t.Context(), parts)
	require.NoError(t, err)
	t.Cleanup(set.Release)
	return set
}

func setOf(t *testing.T, paths ...string) *catalog.Set {
	var parts catalog.Parts
	for _, path := range paths {
		parts.Files = append(parts.Files, open(t, path))
	}
	return newSet(t, parts)
}

// relayOf returns the set that consists of the catalogue of a server.
func relayOf(t *testing.T, upstream *site) *catalog.Set {
	version, err := upstream.Version(t.Context())
	require.NoError(t, err)
	return newSet(t, catalog.Parts{Others: []catalog.Catalog{remote.Catalog{Client: upstream.client, Pin: version}}})
}

// serveSet serves a set that the test goes on holding.
func serveSet(t *testing.T, set *catalog.Set) *tensorrpc.Client {
	service := tensorrpc.NewService()
	t.Cleanup(func() { service.Close() })
	set.Retain()
	service.ServeSet(set)
	url, _ := listen(t, loopback, service.Register)
	return dial(t, url)
}

func TestEveryCatalogueListsReadsAndGathersAlike(t *testing.T) {
	all := append(sample(), random("j.blocks", tensor.Q8_0, 96), random("k.nibbles", tensor.F4, 6, 3))
	whole := write(t, "m.tbop", all)
	for name, c := range map[string]catalog.Catalog{
		"file":   setOf(t, whole),
		"files":  setOf(t, write(t, "a.safetensors", all[:4]), write(t, "b.tbop", all[4:])),
		"memory": newSet(t, catalog.Parts{Memory: catalog.Memory{Tensors: all}}),
		"server": remote.Catalog{Client: serve(t, whole).client},
		"relay":  relayOf(t, serve(t, whole)),
	} {
		t.Run(name, func(t *testing.T) {
			ctx := t.Context()
			l, err := c.List(ctx)
			require.NoError(t, err)
			require.Len(t, l.Tensors, len(all))
			for _, info := range l.Tensors {
				want := named(t, all, info.Name)
				require.Equal(t, want.String(), tensor.Tensor{Name: info.Name, DType: info.DType, Shape: info.Shape}.String())
				size := len(want.Data)
				for _, r := range [][2]int{{0, size}, {size / 3, size - size/4}, {size / 2, min(size/2+1, size)}, {size, size}} {
					got := make([]byte, r[1]-r[0])
					require.NoError(t, c.Read(ctx, info.Name, got, int64(r[0])))
					require.True(t, slices.Equal(want.Data[r[0]:r[1]], got), "bytes %d of %s", r, want)
				}
				require.ErrorIs(t, c.Read(ctx, info.Name, make([]byte, 1), int64(size)), tensor.ErrRange)
				require.ErrorIs(t, c.Read(ctx, info.Name, nil, -1), tensor.ErrRange)
			}
			require.ErrorIs(t, c.Read(ctx, "absent", nil, 0), store.ErrNoTensor)

			rows, err := c.Gather(ctx, catalog.Query{Tensor: "h.embed", Rows: []int64{699, 0}, MaxSize: 4000}, arena.New())
			require.NoError(t, err)
			embed := named(t, all, "h.embed").Data
			require.Equal(t, catalog.Rows{DType: tensor.BF16, RowShape: tensor.Shape{1000}, Data: slices.Concat(embed[699*2000:], embed[:2000])}, rows)
			_, err = c.Gather(ctx, catalog.Query{Tensor: "h.embed", Rows: []int64{700}, MaxSize: 4000}, arena.New())
			require.ErrorIs(t, err, tensor.ErrRange)

			version, err := c.Version(ctx)
			require.NoError(t, err)
			if name != "files" && name != "memory" {
				digest, err := open(t, whole).Digest()
				require.NoError(t, err)
				require.Equal(t, digest.String(), version)
			}
		})
	}
}

func TestTheServiceServesAnyCatalogue(t *testing.T) {
	upstream := serve(t, write(t, "m.tbop", sample(), store.WithMetadata(map[string]string{"k": "v"})))
	relay := serveSet(t, relayOf(t, upstream))
	for _, opts := range [][]tensorrpc.Option{
		nil,
		{tensorrpc.WithDType(tensor.F32), tensorrpc.WithChecksums()},
		{tensorrpc.WithSlice("d.cube", 1, 2, 5), tensorrpc.WithShardSize(100)},
	} {
		want, err := upstream.client.Pull(t.Context(), opts...)
		require.NoError(t, err)
		got, err := relay.Pull(t.Context(), opts...)
		require.NoError(t, err)
		requireSame(t, want.Tensors, got.Tensors)
		require.Equal(t, want.Metadata, got.Metadata)
		require.Equal(t, want.Version, got.Version)
	}
	rows, err := relay.Gather(t.Context(), tensorrpc.Query{Tensor: "i.index", Rows: []int64{1}})
	require.NoError(t, err)
	require.Equal(t, named(t, sample(), "i.index").Data[8:16], rows.Data)

	require.NoError(t, upstream.Load(write(t, "next.tbop", sample())))
	_, err = relay.Pull(t.Context())
	require.ErrorIs(t, err, tensorrpc.ErrChanged, "the relay must not give the new bytes under the old version")
}

func TestATensorsDigestFollowsItsContentAlone(t *testing.T) {
	digestIn := func(set *catalog.Set) store.Digest {
		digest, err := set.Entries[0].Digest(t.Context())
		require.NoError(t, err)
		return digest
	}
	inMemory := func(x tensor.Tensor) store.Digest {
		return digestIn(newSet(t, catalog.Parts{Memory: catalog.Memory{Tensors: []tensor.Tensor{x}}}))
	}
	x := random("w", tensor.F16, 2, 300_000)
	want, path := inMemory(x), write(t, "m.tbop", []tensor.Tensor{x})
	require.Equal(t, want, digestIn(setOf(t, path)))
	require.Equal(t, want, digestIn(setOf(t, write(t, "renamed.npy", []tensor.Tensor{x}))))
	require.Equal(t, want, digestIn(relayOf(t, serve(t, path))))

	keyed := func(keys ...string) store.Digest {
		w, err := store.Create(path, []store.Info{{Name: x.Name, DType: x.DType, Shape: x.Shape, Keys: store.StringKeys}})
		require.NoError(t, err)
		out, err := w.Tensor(x.Name)
		require.NoError(t, err)
		_, err = out.Write(x.Data)
		require.NoError(t, err)
		require.NoError(t, store.AddKeys(out, keys...))
		require.NoError(t, w.Commit())
		return digestIn(setOf(t, path))
	}
	retyped, reshaped, changed := x, x, x
	retyped.DType, reshaped.Shape, changed.Data = tensor.BF16, tensor.Shape{300_000, 2}, slices.Clone(x.Data)
	changed.Data[len(x.Data)-1] ^= 1
	distinct := map[store.Digest]bool{}
	for _, digest := range []store.Digest{want, inMemory(retyped), inMemory(reshaped), inMemory(changed), keyed("ab", "c"), keyed("a", "bc")} {
		distinct[digest] = true
	}
	require.Len(t, distinct, 6)
}
