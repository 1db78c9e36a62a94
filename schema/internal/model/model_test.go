package model_test

import (
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/schema/internal/model"
)

func declared(t *testing.T, text string) *model.Model {
	set, err := schema.Compile([]string{"a.bop"}, schema.WithFS(fstest.MapFS{"a.bop": {Data: []byte(text)}}))
	require.NoError(t, err)
	return model.New(set.Schemas)
}

func TestLayouts(t *testing.T) {
	m := declared(t, `import "bebop/empty.bop"
		enum E : int16 { A = 0; }
		struct Fixed { id: uuid; e: E[3]; none: Empty; wait: duration; }
		struct Mixed { a: byte; f: Fixed; name: string; index: map[int32, Fixed]; b: bool; c: float64; }
		message M { late(7): Mixed; early(2): M; }`)
	require.NoError(t, m.ResolveAll())
	for name, want := range map[string]model.Layout{
		"E": {MinSize: 2, Fixed: true}, "bebop.Empty": {Fixed: true}, "Fixed": {MinSize: 34, Fixed: true}, "Mixed": {MinSize: 53}, "M": {MinSize: 5},
	} {
		require.Equal(t, want, m.Defs[name][0].Type.Layout, name)
	}
	mixed := m.Defs["Mixed"][0]
	require.Equal(t, []model.Run{{Size: 35, Next: mixed.Member("name")}, {Next: mixed.Member("index")}, {Size: 9}}, mixed.Runs)
	require.Equal(t, []uint64{1, 0, 1}, []uint64{mixed.Member("f").Offset, mixed.Member("b").Offset, mixed.Member("c").Offset})
	require.Equal(t, uint64(38), mixed.Member("index").Type.ElemSize())

	message := m.Defs["M"][0]
	require.Equal(t, "early", message.Members[0].Name, "members are in wire order")
	require.Same(t, mixed, message.Numbered(7).Type.Def)
	require.Equal(t, map[*model.File]bool{m.Files[0]: true}, message.File.Uses)
}

func TestResolveLooksOnlyAtWhatIsUsed(t *testing.T) {
	m := declared(t, "struct A { b: B[]; } struct B { x: int32; } struct Broken { x: bool; }")
	m.Defs["Broken"][0].Desc.StructDef.Fields[0].Type = nil
	require.NoError(t, m.Resolve(m.Defs["A"][0]))
	require.Equal(t, uint64(4), m.Defs["B"][0].Type.MinSize)
	require.EqualError(t, m.ResolveAll(), "a.bop: Broken: field x: it has no type")
}
