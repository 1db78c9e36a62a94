package tensorrpc_test

import (
	"errors"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestAnOptionThatACallCannotHonourIsRefused(t *testing.T) {
	path := write(t, "m.tbop", []tensor.Tensor{table(t)})
	s := newSite(t, loopback, tensorrpc.WithPush(t.TempDir()))
	require.NoError(t, s.Load(path))
	ctx, c := t.Context(), s.client
	version, err := c.Version(ctx)
	require.NoError(t, err)
	type options = []tensorrpc.Option
	calls := map[string]func(options) (any, error){
		"List":         func(o options) (any, error) { return c.List(ctx, o...) },
		"Version":      func(o options) (any, error) { return c.Version(ctx, o...) },
		"Pull":         func(o options) (any, error) { return c.Pull(ctx, o...) },
		"PullFile":     func(o options) (any, error) { return c.PullFile(ctx, filepath.Join(t.TempDir(), "m.tbop"), o...) },
		"Map":          func(o options) (any, error) { return c.Map(ctx, o...) },
		"Stream":       func(o options) (any, error) { return c.Stream(ctx, o...) },
		"StreamFile":   func(o options) (any, error) { return tensorrpc.StreamFile(ctx, open(t, path), o...) },
		"Gather":       func(o options) (any, error) { return c.Gather(ctx, tensorrpc.Query{Tensor: "table"}, o...) },
		"GatherStream": func(o options) (any, error) { return c.GatherStream(ctx, o...) },
		"Push":         func(o options) (any, error) { return c.Push(ctx, path, "", append(o, tensorrpc.WithReplace())...) },
	}
	const pulls = "List Pull PullFile Map Stream StreamFile"
	inArena, inRing := tensorrpc.WithArena(arena.New()), tensorrpc.WithRing(newRing(t, 1, 64))
	for name, option := range map[string]struct {
		opts     options
		honoured string
	}{
		"WithNames":         {options{tensorrpc.WithNames("table")}, pulls},
		"WithRank":          {options{tensorrpc.WithRank("*", 0, 0, 2)}, pulls},
		"WithDType":         {options{tensorrpc.WithDType(tensor.F16)}, pulls},
		"WithMaxSize":       {options{tensorrpc.WithMaxSize(100)}, pulls},
		"WithVersion":       {options{tensorrpc.WithVersion(version)}, "Pull PullFile Map Stream Gather GatherStream"},
		"WithArena":         {options{inArena}, "List Pull Map Stream StreamFile Gather GatherStream"},
		"WithRing":          {options{inRing}, "List Stream StreamFile"},
		"WithDestination":   {options{tensorrpc.WithDestination(func(i store.Info) ([]byte, error) { return make([]byte, i.Size()), nil })}, "List Pull Map"},
		"WithCreateOptions": {options{tensorrpc.WithCreateOptions(store.WithAlign(128))}, "List PullFile"},
		"With":              {options{inArena, inRing}, ""},
		"harmless": {
			options{tensorrpc.WithDType(0), tensorrpc.WithMaxSize(0), tensorrpc.WithChecksums(), tensorrpc.WithDirectIO(), tensorrpc.WithShardSize(999)},
			pulls + " Version Gather GatherStream Push",
		},
	} {
		for method, call := range calls {
			result, err := call(option.opts)
			if !slices.Contains(strings.Fields(option.honoured), method) {
				require.ErrorIs(t, err, errors.ErrUnsupported, "%s on %s", name, method)
				require.ErrorContains(t, err, name)
				continue
			}
			require.NoError(t, err, "%s on %s", name, method)
			if closer, ok := result.(interface{ Close() error }); ok {
				require.NoError(t, closer.Close())
			}
		}
	}
}

func TestNilIsNoPlaceForBytes(t *testing.T) {
	client := serveTensors(t, table(t)).client
	for _, opt := range []tensorrpc.Option{tensorrpc.WithArena(nil), tensorrpc.WithRing(nil), tensorrpc.WithDestination(nil)} {
		_, err := client.Stream(t.Context(), opt)
		require.ErrorContains(t, err, "given nil")
	}
}

func TestOverflowIsWarnedOfOnceForEachTensor(t *testing.T) {
	inf := float32(math.Inf(1))
	for name, start := range sources(t, write(t, "m.tbop", []tensor.Tensor{
		floats(t, "big", tensor.Shape{2, 3}, 1, 2, 7e4, 4, 5, -7e4),
		floats(t, "mask", tensor.Shape{2, 3}, 65504, 0, -inf, 0, inf, inf-inf),
	})) {
		for _, c := range []struct {
			dtype  tensor.DType
			choice tensorrpc.Option
			warned bool
		}{
			{tensor.F16, tensorrpc.WithMatch("*"), true},
			{tensor.F16, tensorrpc.WithSlice("big", 1, 1, 3), true},
			{tensor.F16, tensorrpc.WithSlice("big", 1, 0, 2), false},
			{tensor.BF16, tensorrpc.WithMatch("*"), false},
		} {
			var warnings, want []string
			stream, err := start(t.Context(), tensorrpc.WithDType(c.dtype), c.choice, tensorrpc.WithShardSize(4), tensorrpc.WithChecksums(),
				tensorrpc.WithWarnings(func(text string) {
					if !strings.Contains(text, "direct I/O") {
						warnings = append(warnings, text)
					}
				}))
			require.NoError(t, err)
			_, err = collect(stream, nil)
			require.NoError(t, err)
			if c.warned {
				want = []string{`tensor "big" has values too large for F16, which became infinite or NaN`}
			}
			require.Equal(t, want, warnings, name)
		}
	}
}
