package asm_test

import (
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/asm"
)

func ExampleF32ToBF16() {
	values := []float32{1, 0.1, math.Pi}
	narrow := make([]uint16, len(values))
	asm.F32ToBF16(narrow, values)
	asm.BF16ToF32(values, narrow)
	fmt.Printf("%04x %v\n", narrow, values)
	// Output: [3f80 3dcd 4049] [1 0.100097656 3.140625]
}

func ExampleCheckSpans() {
	offsets := []uint64{0, 60, math.MaxUint64}
	lengths := []uint64{60, 40, 2}
	fmt.Println(asm.CheckSpans(offsets, lengths, 100))
	// Output: 2
}

func ExampleUse() {
	defer asm.Use(asm.Current()) //nolint:errcheck // the current path is always available
	if err := asm.Use(asm.Go); err != nil {
		fmt.Println(err)
	}
	fmt.Println(asm.Current())
	// Output: go
}
