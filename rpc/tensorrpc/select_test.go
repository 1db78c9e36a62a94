package tensorrpc_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func names(l *tensorrpc.Listing) string {
	var all []string
	for _, t := range l.Tensors {
		all = append(all, t.Name)
	}
	return strings.Join(all, " ")
}

func TestSelectionOrder(t *testing.T) {
	s := serveTensors(t, random("z.w", tensor.U8, 1), random("m/b", tensor.U8, 1), random("a.w", tensor.U8, 1), random("x[0]", tensor.U8, 1))
	for want, opts := range map[string][]tensorrpc.Option{
		"z.w m/b a.w x[0]": nil,
		"a.w m/b x[0] z.w": {tensorrpc.WithMatch("*")},
		"a.w z.w":          {tensorrpc.WithMatch("*.w")},
		"m/b":              {tensorrpc.WithMatch("m*", "??b", "m/[a-c]")},
		"x[0] z.w a.w":     {tensorrpc.WithNames("x[0]", "z.w", "z.w"), tensorrpc.WithMatch("?.w")},
	} {
		listing, err := s.client.List(t.Context(), opts...)
		require.NoError(t, err)
		require.Equal(t, want, names(listing))
	}
}

func TestAnEmptyOptionIsNotAnAbsentOne(t *testing.T) {
	path := write(t, "m.tbop", sample())
	client := serve(t, path).client
	for _, empty := range []tensorrpc.Option{tensorrpc.WithNames(), tensorrpc.WithMatch()} {
		_, err := client.List(t.Context(), empty)
		require.ErrorIs(t, err, store.ErrNoTensor)
		_, err = client.Pull(t.Context(), empty)
		require.ErrorIs(t, err, store.ErrNoTensor)
		_, err = client.Map(t.Context(), empty)
		require.ErrorIs(t, err, store.ErrNoTensor)
		_, err = tensorrpc.StreamFile(t.Context(), open(t, path), empty)
		require.ErrorIs(t, err, store.ErrNoTensor)
		listing, err := client.List(t.Context(), empty, tensorrpc.WithNames("c.bytes"))
		require.NoError(t, err)
		require.Equal(t, "c.bytes", names(listing))
	}
	listing, err := client.List(t.Context())
	require.NoError(t, err)
	_, err = client.Pull(t.Context(), tensorrpc.WithVersion(listing.Version))
	require.ErrorContains(t, err, "the version is empty")
}

func TestBadSelections(t *testing.T) {
	s := serveTensors(t, append(sample(), random("q", tensor.Q8_0, 2, 64))...)
	for _, c := range []struct {
		opt  tensorrpc.Option
		code rpc.Code
		text string
	}{
		{tensorrpc.WithNames("absent"), rpc.NotFound, "absent"},
		{tensorrpc.WithMatch("*.bias"), rpc.NotFound, "*.bias"},
		{tensorrpc.WithMatch("[a"), rpc.InvalidArgument, "syntax"},
		{tensorrpc.WithSlice("d.cube", 0, 2, 7), rpc.OutOfRange, "d.cube"},
		{tensorrpc.WithSlice("d.cube", 3, 0, 1), rpc.OutOfRange, "no dimension 3"},
		{tensorrpc.WithSlice("a.scalar", 0, 0, 1), rpc.OutOfRange, "no dimension 0"},
		{tensorrpc.WithSlice("e.f4", 1, 1, 3), rpc.InvalidArgument, "splits"},
		{tensorrpc.WithRank("q", 1, 0, 4), rpc.InvalidArgument, "splits"},
	} {
		_, err := s.client.Pull(t.Context(), c.opt)
		require.Equal(t, c.code, rpc.CodeOf(err), err)
		require.ErrorContains(t, err, c.text)
	}
	_, err := s.client.Pull(t.Context(), tensorrpc.WithNames("absent"))
	require.ErrorIs(t, err, store.ErrNoTensor)
	_, err = s.client.Pull(t.Context(), tensorrpc.WithMatch("*"), tensorrpc.WithSlice("d.cube", 0, 0, 1))
	require.ErrorContains(t, err, "earlier selection")
	_, err = s.client.Pull(t.Context(), tensorrpc.WithMatch("*"), tensorrpc.WithRank("d.*", 0, 0, 2))
	require.ErrorContains(t, err, "earlier selection")
	for _, opt := range []tensorrpc.Option{tensorrpc.WithSlice("q", 0, 2, 1), tensorrpc.WithSlice("q", -1, 0, 1), tensorrpc.WithRank("q", 0, 2, 2)} {
		_, err = s.client.Pull(t.Context(), opt)
		require.ErrorIs(t, err, tensor.ErrRange)
	}
}

// concatenate joins parts along a dimension, as numpy.concatenate does.
func concatenate(t *testing.T, parts []tensor.Tensor, dim int) tensor.Tensor {
	whole := tensor.Tensor{Name: parts[0].Name, DType: parts[0].DType, Shape: parts[0].Shape.With(dim, 0)}
	outer, err := whole.Shape[:dim].Elements()
	require.NoError(t, err)
	for _, part := range parts {
		whole.Shape[dim] += part.Shape[dim]
	}
	for i := range int(outer) {
		for _, part := range parts {
			size := len(part.Data) / int(outer)
			whole.Data = append(whole.Data, part.Data[i*size:][:size]...)
		}
	}
	return whole
}

func TestFourRanksReassemble(t *testing.T) {
	source := []tensor.Tensor{random("w.f32", tensor.F32, 7, 3, 1030), random("w.i16", tensor.I16, 9, 130, 5), random("w.q", tensor.Q4_0, 5, 6, 128), random("bias", tensor.F16, 3)}
	for way, start := range sources(t, write(t, "m.tbop", source)) {
		for dim := range 3 {
			for _, d := range []tensor.DType{tensor.F32, tensor.BF16, tensor.F64} {
				t.Run(fmt.Sprint(way, dim, d), func(t *testing.T) {
					parts := map[string][]tensor.Tensor{}
					for rank := range 4 {
						stream, err := start(t.Context(), tensorrpc.WithRank("w.*", dim, rank, 4), tensorrpc.WithMatch("*"),
							tensorrpc.WithDType(d), tensorrpc.WithShardSize(777))
						require.NoError(t, err)
						got, err := collect(stream, nil)
						require.NoError(t, err)
						requireSame(t, []tensor.Tensor{converted(t, source[3], d)}, got[3:])
						for _, part := range got[:3] {
							parts[part.Name] = append(parts[part.Name], part)
						}
					}
					for _, want := range source[:3] {
						requireSame(t, []tensor.Tensor{converted(t, want, d)}, []tensor.Tensor{concatenate(t, parts[want.Name], dim)})
					}
				})
			}
		}
	}
}

func TestARankIsSentOnlyItsBytes(t *testing.T) {
	p := newProxy(t, serveTensors(t, random("w", tensor.F32, 500, 2000)).url, nil, nil)
	model, err := dial(t, p.url).Pull(t.Context(), tensorrpc.WithRank("w", 1, 2, 4))
	require.NoError(t, err)
	require.Equal(t, tensor.Shape{500, 500}, model.Tensors[0].Shape)
	require.InDelta(t, 1_000_000, p.down.Load(), 500)
}
