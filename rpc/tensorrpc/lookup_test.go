package tensorrpc_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// peopleFile writes a table in which row r has the key r-10, and an age that is null if 3 divides r.
func peopleFile(t testing.TB, prefix string, rows int) (path string, age, taste tensor.Tensor) {
	path = filepath.Join(t.TempDir(), prefix+"people.tbop")
	age, taste = random(prefix+"age", tensor.U8, int64(rows)), random(prefix+"taste", tensor.BF16, int64(rows), 3)
	keys, nulls := make([]int64, rows), make([]bool, rows)
	for r := range rows {
		keys[r], nulls[r] = int64(r-10), r%3 == 0
	}
	w, err := store.CreateTable(path, store.Int64Keys, []store.Column{
		{Name: taste.Name, DType: taste.DType, RowShape: taste.Shape[1:]}, {Name: age.Name, DType: age.DType},
	})
	require.NoError(t, err)
	require.NoError(t, store.AppendRows(w, keys, []store.Values{{Data: taste.Data}, {Data: age.Data, Nulls: nulls}}))
	require.NoError(t, w.Commit())
	return path, age, taste
}

func TestLookupTellsMissingFromNull(t *testing.T) {
	path, age, taste := peopleFile(t, "", 100)
	c, ctx := serve(t, path).client, within(t)
	want := tensorrpc.Columns{Missing: []int{1}, Columns: []tensorrpc.Column{
		{Tensor: tensor.Tensor{Name: "taste", DType: tensor.BF16, Shape: tensor.Shape{3, 3}, Data: slices.Concat(taste.Data[6:12], make([]byte, 6), taste.Data[72:78])}},
		{Tensor: tensor.Tensor{Name: "age", DType: tensor.U8, Shape: tensor.Shape{3}, Data: []byte{age.Data[1], 0, 0}}, Nulls: []int{2}},
	}}
	version, err := c.Version(ctx)
	require.NoError(t, err)
	for _, q := range []tensorrpc.LookupQuery{{SignedIDs: []int64{-9, -11, 2}}, {Columns: []string{"taste", "age"}, Keys: []string{"-9", "90", "2"}}} {
		got, err := c.Lookup(ctx, q, tensorrpc.WithChecksums(), tensorrpc.WithVersion(version))
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}

	got, err := c.Lookup(ctx, tensorrpc.LookupQuery{Columns: []string{"age", "taste"}, Rows: []int64{1, 99, 12}, DType: tensor.F32})
	require.NoError(t, err)
	assert.Equal(t, []int{1, 2}, got.Columns[0].Nulls)
	assert.Equal(t, tensor.U8, got.Columns[0].DType)
	assert.Equal(t, converted(t, taste, tensor.F32).Data[12:24], got.Columns[1].Data[:12])

	got, err = c.Lookup(ctx, tensorrpc.LookupQuery{IDs: []uint64{1<<64 - 9, 1}})
	require.NoError(t, err)
	assert.Equal(t, []int{0}, got.Missing)
	got, err = c.Lookup(ctx, tensorrpc.LookupQuery{})
	require.NoError(t, err)
	assert.Equal(t, tensor.Shape{0, 3}, got.Columns[0].Shape)
	_, err = c.Lookup(ctx, tensorrpc.LookupQuery{IDs: []uint64{1}}, tensorrpc.WithVersion("other"))
	assert.ErrorIs(t, err, tensorrpc.ErrChanged)
}

func TestLookupWithAnArenaAllocatesNoMoreThanGather(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	path, _, _ := peopleFile(t, "", 1000)
	c, ctx, a := serve(t, path).client, context.Background(), arena.New()
	ids, in := []uint64{1, 2, 3, 5000}, tensorrpc.WithArena(a)
	var failure error
	count := func(call func() error) float64 {
		return testing.AllocsPerRun(200, func() {
			a.Reset()
			if err := call(); err != nil {
				failure = err
			}
		})
	}
	gather := count(func() error { _, err := c.Gather(ctx, tensorrpc.Query{Tensor: "taste", IDs: ids}, in); return err })
	lookup := count(func() error { _, err := c.Lookup(ctx, tensorrpc.LookupQuery{IDs: ids}, in); return err })
	require.NoError(t, failure)
	assert.LessOrEqual(t, lookup, gather)
}

func TestLookupRefuses(t *testing.T) {
	path, _, _ := peopleFile(t, "", 100)
	other, _, _ := peopleFile(t, "other.", 100)
	s := newSite(t, loopback, tensorrpc.WithMaxGatherSize(110), tensorrpc.WithAccess(func(_ context.Context, name string) bool { return name != "other.age" }))
	require.NoError(t, s.Load(path, other, write(t, "m.tbop", sample())))
	both, ctx := []string{"age", "taste"}, within(t)
	for want, q := range map[string]tensorrpc.LookupQuery{
		`"taste" and "other.taste" do not share`: {IDs: []uint64{1}},
		`"age" and "other.taste" do not share`:   {Columns: []string{"age", "other.taste"}, IDs: []uint64{1}},
		`no such tensor: "other.age"`:            {Columns: []string{"other.taste", "other.age"}, IDs: []uint64{1}},
		`"age" is named twice`:                   {Columns: []string{"age", "age"}, IDs: []uint64{1}},
		`"c.bytes" have no keys`:                 {Columns: []string{"c.bytes"}, IDs: []uint64{1}},
		"a scalar has no rows":                   {Columns: []string{"a.scalar"}, Rows: []int64{0}},
		"takes one of":                           {Columns: both, IDs: []uint64{1}, Rows: []int64{1}},
		"row -1":                                 {Columns: both, Rows: []int64{-1}},
		"row 100":                                {Columns: both, Rows: []int64{100}},
		`"x" is not an int64`:                    {Columns: both, Keys: []string{"x"}},
		"unsupported":                            {Columns: both, IDs: []uint64{1}, DType: tensor.I32},
		"WithMaxGatherSize":                      {Columns: both, IDs: make([]uint64, 11)}, // of 1+6 bytes, and 4 for a null
	} {
		_, err := s.client.Lookup(ctx, q)
		assert.ErrorContains(t, err, want)
	}
	_, err := s.client.Lookup(ctx, tensorrpc.LookupQuery{Columns: both, IDs: make([]uint64, 10)})
	assert.NoError(t, err)
}

func TestLookupChecksTheAnswer(t *testing.T) {
	for want, change := range map[string]func(*msg.LookupResponse){
		"":                    func(*msg.LookupResponse) {},
		"3 came":              func(r *msg.LookupResponse) { r.Count++ },
		"of 0 columns":        func(r *msg.LookupResponse) { r.Info.Columns = nil },
		"not asked for":       func(r *msg.LookupResponse) { r.Info.Columns[0].Name.Value = "b" },
		"2 are left":          func(r *msg.LookupResponse) { r.Data = r.Data[:2] },
		"follow the last":     func(r *msg.LookupResponse) { r.Data = make([]byte, 32) },
		"negative":            func(r *msg.LookupResponse) { r.Info.Columns[0].RowShape = []int64{-1} },
		"nulls is impossible": func(r *msg.LookupResponse) { r.Info.Columns[0].Nulls = []uint32{2} },
		"keys is impossible":  func(r *msg.LookupResponse) { r.Info.Missing = []uint32{1, 1} },
		"fail their checksum": func(*msg.LookupResponse) {},
	} {
		res := &msg.LookupResponse{Count: 2, Data: make([]byte, 16), Info: msg.ColumnsInfo{Columns: []msg.ColumnInfo{{Name: wire.Some("a"), Dtype: wire.Some("U8")}}}}
		change(res)
		url, _ := listen(t, loopback, func(s *rpc.Server) {
			msg.TensorStoreLookupMethod.Register(s, func(context.Context, *msg.LookupRequest) (*msg.LookupResponse, error) { return res, nil })
		})
		var opts []tensorrpc.Option
		if want == "fail their checksum" {
			opts = append(opts, tensorrpc.WithChecksums())
		}
		_, err := dial(t, url).Lookup(within(t), tensorrpc.LookupQuery{Columns: []string{"a"}, IDs: []uint64{1, 2}}, opts...)
		assert.Equal(t, want != "", errors.Is(err, tensorrpc.ErrCorrupt), want)
		if want != "" {
			assert.ErrorContains(t, err, want)
		}
	}
}

func TestNoCallSendsANullAsAValue(t *testing.T) {
	path, age, _ := peopleFile(t, "", 100)
	c, ctx, dir := serve(t, path).client, within(t), t.TempDir()
	second := func(_ any, err error) error { return err }
	for i, err := range []error{
		second(c.Gather(ctx, tensorrpc.Query{Tensor: "age", Rows: []int64{1, 3}})),
		second(c.Gather(ctx, tensorrpc.Query{Tensor: "age", Keys: []string{"-10"}})),
		second(c.Pull(ctx)), second(c.Map(ctx)), second(c.Stream(ctx)),
		second(tensorrpc.StreamFile(ctx, open(t, path))),
		second(tensorrpc.LoadFile(ctx, open(t, path))),
		second(c.PullFile(ctx, filepath.Join(dir, "f.safetensors"))),
	} {
		assert.ErrorIs(t, err, store.ErrNull, i)
		assert.ErrorContains(t, err, `"age"`, i)
	}
	requireEmpty(t, dir)

	rows, err := c.Gather(ctx, tensorrpc.Query{Tensor: "age", Keys: []string{"-9", "-11"}})
	require.NoError(t, err)
	assert.Equal(t, []byte{age.Data[1], 0}, rows.Data)
	_, err = c.Pull(ctx, tensorrpc.WithNames("taste"))
	assert.NoError(t, err)
	m, err := c.Pull(ctx, tensorrpc.WithNames("age"), tensorrpc.WithNullsAsZeros())
	require.NoError(t, err)
	assert.Equal(t, []byte{0, age.Data[1]}, m.Tensors[0].Data[:2])
}

func TestPullFileKeepsATable(t *testing.T) {
	const rows = 1<<20 + 77 // more than one batch of nulls
	path, age, _ := peopleFile(t, "", rows)
	c, ctx, out := serve(t, path).client, t.Context(), filepath.Join(t.TempDir(), "out.tbop")
	_, err := c.PullFile(ctx, out, tensorrpc.WithNames("taste", "age"))
	require.NoError(t, err)
	want, _ := os.ReadFile(path)
	got, _ := os.ReadFile(out)
	require.True(t, slices.Equal(want, got))

	for _, span := range [][2]int64{{5, 21}, {7, 8}, {8, 17}, {rows - 11, rows}, {4, 4}} {
		_, err = c.PullFile(ctx, out, tensorrpc.WithSlice("age", 0, span[0], span[1]), tensorrpc.WithSlice("taste", 0, 0, span[1]-span[0]))
		require.NoError(t, err)
		f := open(t, out)
		require.NoError(t, f.Verify())
		_, err = f.Columns()
		require.ErrorIs(t, err, store.ErrKey, "the slices have different keys")
		columns, err := f.Columns("age")
		require.NoError(t, err)
		for r := span[0]; r < span[1]; r++ {
			dst := []store.Values{{Data: make([]byte, 1), Nulls: make([]bool, 1)}}
			require.NoError(t, store.LookupColumns(columns, []int64{r - 10}, nil, dst))
			require.Equal(t, r%3 == 0, dst[0].Nulls[0])
			require.True(t, r%3 == 0 || dst[0].Data[0] == age.Data[r])
		}
	}
}
