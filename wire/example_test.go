package wire_test

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

// Package sample is generated from a schema that holds:
//
//	struct Coord { x: float32; y: float32; }
//	message Location { name(1): string; pos(2): Coord; alt(3): float32; }
func Example() {
	data, err := wire.Marshal(&sample.Location{Name: wire.Some("HQ"), Pos: &sample.Coord{X: 1, Y: 2}})
	if err != nil {
		log.Fatal(err)
	}
	var place sample.Location
	if err := wire.Unmarshal(data, &place); err != nil {
		log.Fatal(err)
	}
	fmt.Println(place.Name.Value, *place.Pos, place.Alt.Set)
	fmt.Println(wire.Unmarshal(data[:10], &place))
	// Output:
	// HQ {1 2} false
	// wire: Location at byte 0: truncated: needs 22 bytes, and the input has 10 left
}

// With an arena, a loop of decodings allocates nothing once warm.
func ExampleDecoder() {
	data, err := wire.Marshal(&sample.Table{Rows: []sample.Row{{Vector: []float32{1, 2}}, {Vector: []float32{3, 4}}}})
	if err != nil {
		log.Fatal(err)
	}
	d := wire.Decoder{Arena: arena.New(), Align: 64}
	defer d.Arena.Close()

	var table sample.Table
	if err := d.Decode(data, &table); err != nil {
		log.Fatal(err)
	}
	kept := table.Rows[1].Clone()
	d.Arena.Reset() // table is no longer valid
	fmt.Println(kept.Vector)
	// Output: [3 4]
}

func ExampleEncoder() {
	record := &sample.Arrays{Bytes: make([]byte, 1<<20)}
	var e wire.Encoder
	b, err := e.Append(nil, record)
	if err != nil {
		log.Fatal(err)
	}
	pieces := net.Buffers(e.Buffers(nil, b))
	written, err := pieces.WriteTo(io.Discard) // one writev on a socket
	e.Reset()
	fmt.Println(written, "bytes written,", len(b), "copied:", err)
	// Output: 1048640 bytes written, 64 copied: <nil>
}

// The vectors of a batch are one strided matrix, where they lie in the input.
func ExampleMatrix() {
	data, err := wire.Marshal(&sample.Swatches{All: []sample.Swatch{{ID: 7, Pixels: []byte{1, 2, 3}}, {ID: 8, Pixels: []byte{4, 5, 6}}}})
	if err != nil {
		log.Fatal(err)
	}
	var batch sample.Swatches
	if err := wire.Unmarshal(data, &batch); err != nil {
		log.Fatal(err)
	}
	if m, ok := batch.AllMatrix(data); ok {
		fmt.Printf("%d rows of %d, %d bytes apart: %d\n", m.Rows, m.Cols, m.Stride, m.Row(1))
	}
	// Output: 2 rows of 3, 11 bytes apart: [4 5 6]
}

func ExampleError() {
	data, err := wire.Marshal(&sample.Node{Next: &sample.Node{Next: &sample.Node{}}})
	if err != nil {
		log.Fatal(err)
	}
	d := wire.Decoder{MaxDepth: 2}
	err = d.Decode(data, &sample.Node{})
	fmt.Println(errors.Is(err, wire.ErrLimit), err)
	// Output: true wire: Node at byte 10: over a limit: more than 2 levels of nesting; raise wire.Decoder.MaxDepth
}

func ExampleMap() {
	m := wire.MapOf(map[string]int32{"b": 2, "a": 1})
	m.Set("c", 3)
	for key, value := range m.All() {
		fmt.Println(key, value)
	}
	// Output:
	// a 1
	// b 2
	// c 3
}
