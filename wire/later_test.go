package wire_test

import (
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
	"github.com/tensorbop/tensorbop/wire/jsonvalue"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A later Bebop writes a message's values without tags, then a directory. A value
// that starts with 0 looks like our end marker.
const laterMessage = "08000000 00010000 01 040310"

func TestALaterBebopsMessageIsRefusedWhereverItLies(t *testing.T) {
	a := arena.New()
	defer a.Close()
	for name, c := range map[string]struct {
		record wire.Record
		hex    string
	}{
		"alone":                  {&sample.Location{}, laterMessage},
		"an RPC header":          {&rpcmsg.CallHeader{}, laterMessage},
		"after a sound field":    {&sample.Location{}, "08000000 03 0000803f 00 0310"},
		"before a bad field":     {&sample.Location{}, "08000000 01 ffffffff 00 0310"},
		"in a struct":            {&sample.Sandwich{}, "0000" + laterMessage + "01000000 04 0000"},
		"in a message":           {&sample.Node{}, "0e000000 01" + laterMessage + "00"},
		"as a named branch":      {&sample.Shape{}, "0d000000 02" + laterMessage},
		"as an inline branch":    {&sample.Shape{}, "0d000000 03" + laterMessage},
		"in an array's branches": {&jsonvalue.List{}, "17000000 01 01000000 0d000000 02" + laterMessage + "00"},
	} {
		for _, d := range []*wire.Decoder{nil, {Arena: a}, {CheckUTF8: true}} {
			err := d.Decode(unhex(t, c.hex), c.record)
			assert.ErrorIs(t, err, wire.ErrInvalid, name)
			assert.ErrorContains(t, err, "alpha.4 or later", name)
			assert.True(t, reflect.ValueOf(c.record).Elem().IsZero(), name)
		}
	}
}

func TestAUnionMayEndInAnyByte(t *testing.T) {
	var shape sample.Shape
	require.NoError(t, wire.Unmarshal(unhex(t, "05000000 01 0000803f"), &shape))
	require.Equal(t, &sample.ShapeCircle{Radius: 1}, shape.Branch)
}
