package builtin_test

import (
	"fmt"
	"log"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/tensorbop/tensorbop/wire/builtin"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

func ExamplePack() {
	packed, err := builtin.Pack(&sample.Coord{X: 1, Y: 2})
	if err != nil {
		log.Fatal(err)
	}
	var c sample.Coord
	fmt.Println(packed.TypeURL, packed.Unpack(&c, nil), c)
	// Output: type.bebop.sh/sample.Coord <nil> {1 2}
}

func TestTheNameFollowsTheLastSlash(t *testing.T) {
	packed := builtin.Any{TypeURL: "example.com/types/sample.Nothing"}
	assert.NoError(t, packed.Unpack(&sample.Nothing{}, nil))
	assert.ErrorIs(t, packed.Unpack(&builtin.Empty{}, nil), builtin.ErrType)
}
