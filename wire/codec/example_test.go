package codec_test

import (
	"fmt"

	"github.com/tensorbop/tensorbop/wire/codec"
)

// This is how generated code writes and reads struct Coord { x: float32; y: float32; }:
// with one check for the whole run of fields.
func Example() {
	data := codec.Extend(nil, 8)
	codec.PutFloat32(data, 0, 1.5)
	codec.PutFloat32(data, 4, -2)

	decode := func(data []byte) (x, y float32, err error) {
		var s codec.State
		b, _ := s.Begin(data, nil)
		if b.Lacks(0, 8) {
			return 0, 0, s.End("Coord", s.Short("Coord.x..y", b, 0, 8))
		}
		return b.Float32(0), b.Float32(4), s.End("Coord", 8)
	}
	fmt.Println(decode(data))
	fmt.Println(decode(data[:7]))
	// Output:
	// 1.5 -2 <nil>
	// 0 0 wire: Coord.x..y at byte 0: truncated: needs 8 bytes, and the input has 7 left
}
