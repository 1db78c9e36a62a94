package schema_test

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"os"
	"testing/fstest"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
)

func ExampleCompile() {
	files := fstest.MapFS{"point.bop": {Data: []byte("struct Point { x: flaot32; }")}}
	_, err := schema.Compile([]string{"point.bop"}, schema.WithFS(files))
	fmt.Println(err)
	// Output:
	// point.bop:1:19: error: unknown type "flaot32"
	//     struct Point { x: flaot32; }
	//                       ^^^^^^^
	//     hint: did you mean "float32"?
}

func ExampleCodec() {
	files := fstest.MapFS{"user.bop": {Data: []byte("message User { id(1): uint32; name(2): string; }")}}
	set, err := schema.Compile([]string{"user.bop"}, schema.WithFS(files))
	if err != nil {
		log.Fatal(err)
	}
	codec, err := schema.NewCodec(set.Schemas, "User")
	if err != nil {
		log.Fatal(err)
	}
	record, err := codec.FromJSON([]byte(`{"id": 7, "name": "Ada"}`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("% x\n", record)

	value, err := codec.Decode(record, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(value.(wire.Map[string, any]).Get("name"))
	// Output:
	// 0f 00 00 00 01 07 00 00 00 02 03 00 00 00 41 64 61 00 00
	// Ada true
}

func ExampleSet_Generate() {
	out, err := os.MkdirTemp("", "generated")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(out)

	files := fstest.MapFS{"user.bop": {Data: []byte("message User { id(1): uint32; }")}}
	set, err := schema.Compile([]string{"user.bop"}, schema.WithFS(files))
	if err != nil {
		log.Fatal(err)
	}
	if _, err := set.Generate(context.Background(), schema.Generator{Name: "go", Out: out, Parameter: "package=users"}); err != nil {
		log.Fatal(err)
	}
	fmt.Println(fs.Glob(os.DirFS(out), "*"))
	// Output: [user.bop.go] <nil>
}

func ExampleBreaking() {
	files := fstest.MapFS{
		"v1.bop": {Data: []byte("message User { id(1): uint32; }")},
		"v2.bop": {Data: []byte("message User { id(1): uint64; name(2): string; }")},
	}
	var versions []*schema.Set
	for _, path := range []string{"v1.bop", "v2.bop"} {
		set, err := schema.Compile([]string{path}, schema.WithFS(files))
		if err != nil {
			log.Fatal(err)
		}
		versions = append(versions, set)
	}
	fmt.Println(schema.Breaking(versions[0], versions[1]))
	// Output: [User.id: the type changed from uint32 to uint64]
}

func ExampleFormat() {
	text, err := schema.Format("point.bop", []byte("struct Point{x:float32; // metres\n}"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(string(text))
	// Output:
	// struct Point {
	//     x: float32; // metres
	// }
}
