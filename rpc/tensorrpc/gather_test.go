package tensorrpc_test

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func floats(t *testing.T, name string, shape tensor.Shape, values ...float32) tensor.Tensor {
	made, err := tensor.New(name, shape, values)
	require.NoError(t, err)
	return made
}

func table(t *testing.T) tensor.Tensor {
	return floats(t, "table", tensor.Shape{3, 2}, 1, 2, 3, 4, 5, 6)
}

func TestGatherByRow(t *testing.T) {
	stored := converted(t, table(t), tensor.BF16)
	for _, s := range []*site{serveTensors(t, stored), serve(t, write(t, "m.tbop", []tensor.Tensor{stored}))} {
		rows, err := s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "table", Rows: []int64{2, 0, 2}, DType: tensor.F32})
		require.NoError(t, err)
		require.Equal(t, floats(t, "table", tensor.Shape{3, 2}, 5, 6, 1, 2, 5, 6), rows.Tensor)
		require.Empty(t, rows.Missing)
		require.True(t, cast.Aligned(rows.Data, 16))

		rows, err = s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "table"})
		require.NoError(t, err)
		require.Equal(t, "table BF16[0, 2]", rows.String())
	}
}

func TestGatherByKey(t *testing.T) {
	s := serve(t, writeKeyed(t, table(t), store.Uint64Keys, []string{"10", "20", "30"}))
	for _, q := range []tensorrpc.Query{{Keys: []string{"7", "30", "10", "8"}}, {IDs: []uint64{7, 30, 10, 8}}} {
		q.Tensor = "table"
		rows, err := s.client.Gather(t.Context(), q)
		require.NoError(t, err)
		require.Equal(t, floats(t, "table", tensor.Shape{4, 2}, 0, 0, 5, 6, 1, 2, 0, 0), rows.Tensor)
		require.Equal(t, []int{0, 3}, rows.Missing)
	}
	_, err := s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "table", Keys: []string{"cat"}})
	require.Equal(t, rpc.InvalidArgument, rpc.CodeOf(err))
	require.ErrorIs(t, err, store.ErrKey)
	require.NotErrorIs(t, err, errors.ErrUnsupported)
	_, err = s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "table", DType: tensor.I8})
	require.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestGatherIsHeldToAVersion(t *testing.T) {
	s := serveTensors(t, table(t))
	version, err := s.client.Version(t.Context())
	require.NoError(t, err)
	q, held := tensorrpc.Query{Tensor: "table", Rows: []int64{0}}, tensorrpc.WithVersion(version)
	_, err = s.client.Gather(t.Context(), q, held, tensorrpc.WithChecksums())
	require.NoError(t, err)
	require.NoError(t, s.LoadTensors([]tensor.Tensor{floats(t, "table", tensor.Shape{1}, 9)}, nil))
	_, err = s.client.Gather(t.Context(), q, held)
	require.ErrorIs(t, err, tensorrpc.ErrChanged)
}

func TestBadGathers(t *testing.T) {
	s := newSite(t, loopback, tensorrpc.WithMaxGatherSize(2000))
	require.NoError(t, s.LoadTensors(sample(), nil))
	for text, q := range map[string]tensorrpc.Query{
		"NOT_FOUND":         {Tensor: "absent"},
		"OUT_OF_RANGE":      {Tensor: "c.bytes", Rows: []int64{0, 1001}},
		"have no keys":      {Tensor: "c.bytes", Keys: []string{"a"}},
		"one of rows":       {Tensor: "c.bytes", Rows: []int64{0}, IDs: []uint64{0}},
		"unsupported":       {Tensor: "c.bytes", DType: tensor.F32},
		"scalar":            {Tensor: "a.scalar", Rows: []int64{0}},
		"WithMaxGatherSize": {Tensor: "c.bytes", Rows: make([]int64, 2001)},
	} {
		_, err := s.client.Gather(t.Context(), q)
		require.ErrorContains(t, err, text)
		require.NotEqual(t, rpc.Internal, rpc.CodeOf(err), err)
	}
	_, err := s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "c.bytes", Rows: make([]int64, 2000)})
	require.NoError(t, err)
}

func TestGatherStream(t *testing.T) {
	source := random("e", tensor.U8, 1000, 3000)
	stream, err := serveTensors(t, source).client.GatherStream(t.Context())
	require.NoError(t, err)
	defer stream.Close()
	sent := make(chan error, 1)
	go func() {
		var err error
		for row := []int64{0}; row[0] < 1000 && err == nil; row[0]++ {
			err = stream.Send(tensorrpc.Query{Tensor: "e", Rows: row})
		}
		if err == nil {
			err = stream.CloseSend()
		}
		sent <- err
	}()
	for row := range 1000 {
		rows, err := stream.Receive()
		require.NoError(t, err)
		require.Equal(t, source.Data[row*3000:][:3000], rows.Data)
	}
	_, err = stream.Receive()
	require.Equal(t, io.EOF, err)
	require.NoError(t, <-sent)
}

func TestGatherStreamFollowsTheCatalogue(t *testing.T) {
	s := newSite(t, loopback)
	stream, err := s.client.GatherStream(t.Context())
	require.NoError(t, err)
	defer stream.Close()
	for _, version := range []float32{1, 2, 3} {
		want := floats(t, "w", tensor.Shape{1}, version)
		require.NoError(t, s.LoadTensors([]tensor.Tensor{want}, nil))
		require.NoError(t, s.Drain(within(t)), "an idle stream holds no catalogue")
		require.NoError(t, stream.Send(tensorrpc.Query{Tensor: "w", Rows: []int64{0}}))
		rows, err := stream.Receive()
		require.NoError(t, err)
		require.Equal(t, want, rows.Tensor)
	}
	require.NoError(t, stream.Send(tensorrpc.Query{Tensor: "w", Rows: []int64{1}}))
	_, err = stream.Receive()
	require.ErrorIs(t, err, tensor.ErrRange)
}

func TestGatherStreamDoesNotAllocate(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	keys := make([]string, 100)
	for i := range keys {
		keys[i] = fmt.Sprint("key", i)
	}
	a := arena.New()
	s := serve(t, writeKeyed(t, random("e", tensor.F16, 100, 64), store.StringKeys, keys))
	stream, err := s.client.GatherStream(t.Context(), tensorrpc.WithArena(a), tensorrpc.WithChecksums())
	require.NoError(t, err)
	defer stream.Close()
	q := tensorrpc.Query{Tensor: "e", Keys: []string{"key7", "none"}, DType: tensor.F32}
	require.Zero(t, testing.AllocsPerRun(500, func() {
		a.Reset()
		if err := stream.Send(q); err != nil {
			t.Fatal(err)
		}
		if rows, err := stream.Receive(); err != nil || len(rows.Missing) != 1 {
			t.Fatal(rows, err)
		}
	}))
}
