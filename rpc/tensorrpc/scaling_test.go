package tensorrpc_test

import (
	"fmt"
	"io"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }

// many returns n tensors of a few bytes, and their names.
func many(n int) (tensors []tensor.Tensor, names []string) {
	for i := range n {
		names = append(names, fmt.Sprint("layer.", i))
		tensors = append(tensors, tensor.Tensor{Name: names[i], DType: tensor.U8, Shape: tensor.Shape{4}, Data: make([]byte, 4)})
	}
	return tensors, names
}

func pulling(tb testing.TB, client *tensorrpc.Client, opts ...tensorrpc.Option) func() {
	return func() {
		_, err := client.Pull(tb.Context(), opts...)
		require.NoError(tb, err)
	}
}

func keyed(tb testing.TB, n int) (*site, []string) {
	_, keys := many(n)
	return serve(tb, writeKeyed(tb, random("w", tensor.U8, int64(n), 4), store.StringKeys, keys)), keys
}

var scaling = []limittest.Case{
	{Name: "tensors chosen by name", N: 500, Prepare: func(tb testing.TB, n int) func() {
		tensors, names := many(n)
		return pulling(tb, serveTensors(tb, tensors...).client, tensorrpc.WithNames(names...))
	}},
	{Name: "tensors under 20 globs", N: 500, Prepare: func(tb testing.TB, n int) func() {
		tensors, _ := many(n)
		var globs []string
		for digit := range 10 {
			globs = append(globs, fmt.Sprint("*", digit), fmt.Sprint("*.*", digit, "*"))
		}
		return pulling(tb, serveTensors(tb, tensors...).client, tensorrpc.WithMatch(globs...))
	}},
	{Name: "shards from two replicas", N: 2000, Prepare: func(tb testing.TB, n int) func() {
		url := serveTensors(tb, random("w", tensor.U8, int64(n))).url
		return pulling(tb, dial(tb, url, url), tensorrpc.WithShardSize(1))
	}},
	{Name: "runs in a converted column", N: 20_000, Prepare: func(tb testing.TB, n int) func() {
		s := serve(tb, write(tb, "m.tbop", []tensor.Tensor{random("w", tensor.F32, int64(n), 2)}))
		return pulling(tb, s.client, tensorrpc.WithRank("w", 1, 0, 2), tensorrpc.WithDType(tensor.F16), tensorrpc.WithShardSize(1000),
			tensorrpc.WithWarnings(func(string) {}))
	}},
	{Name: "keys in a Gather", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		s, keys := keyed(tb, n)
		return func() {
			_, err := s.client.Gather(tb.Context(), tensorrpc.Query{Tensor: "w", Keys: keys}, tensorrpc.WithChecksums())
			require.NoError(tb, err)
		}
	}},
	{Name: "keys pulled to a file", N: 10_000, Prepare: func(tb testing.TB, n int) func() {
		s, _ := keyed(tb, n)
		out := filepath.Join(tb.TempDir(), "m.tbop")
		return func() {
			_, err := s.client.PullFile(tb.Context(), out)
			require.NoError(tb, err)
		}
	}},
	{Name: "queries in flight", N: 500, Prepare: func(tb testing.TB, n int) func() {
		client := serveTensors(tb, random("w", tensor.U8, 1, 4)).client
		return func() {
			stream, err := client.GatherStream(tb.Context())
			require.NoError(tb, err)
			go func() {
				for range n {
					_ = stream.Send(tensorrpc.Query{Tensor: "w", Rows: []int64{0}}) // Receive reports a failure
				}
				_ = stream.CloseSend()
			}()
			answers := -1
			for ; err == nil; answers++ {
				_, err = stream.Receive()
			}
			require.ErrorIs(tb, err, io.EOF)
			require.Equal(tb, n, answers)
		}
	}},
}
