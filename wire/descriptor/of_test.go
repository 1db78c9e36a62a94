package descriptor_test

import (
	"fmt"
	"log"

	"github.com/tensorbop/tensorbop/wire/descriptor"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

func ExampleOf() {
	def, set, err := descriptor.Of((*sample.ShapeCircle)(nil))
	if err != nil {
		log.Fatal(err)
	}
	field := def.StructDef.Fields[0]
	fmt.Println(def.FQN.Value, field.Name.Value, field.Type.Kind.Value)
	for _, s := range set.Schemas {
		fmt.Println(s.Path.Value)
	}
	// Output:
	// sample.Shape.Circle radius FLOAT32
	// bebop/any.bop
	// sample.bop
}
