package plugin_test

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"path"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// listNames is a whole generator, whose main would pass os.Stdin and os.Stdout.
// Installed as bebopc-gen-names, it runs for "tensorbop build --names_out=DIR".
func listNames(in io.Reader, out io.Writer) error {
	data, err := io.ReadAll(in)
	if err != nil {
		return err
	}
	var request plugin.CodeGeneratorRequest
	if err := wire.Unmarshal(data, &request); err != nil {
		return err
	}
	var response plugin.CodeGeneratorResponse
	for _, schema := range request.Schemas {
		if !slices.Contains(request.FilesToGenerate, schema.Path.Value) {
			continue // an import
		}
		var names strings.Builder
		for _, definition := range schema.Definitions {
			fmt.Fprintln(&names, definition.FQN.Value)
		}
		response.Files = append(response.Files, plugin.GeneratedFile{
			Name: wire.Some(path.Base(schema.Path.Value) + ".txt"), Content: wire.Some(names.String()),
		})
	}
	if data, err = wire.Marshal(&response); err != nil {
		return err
	}
	_, err = out.Write(data)
	return err
}

func Example() {
	request, err := wire.Marshal(&plugin.CodeGeneratorRequest{
		FilesToGenerate: []string{"shop.bop"},
		Schemas: []descriptor.SchemaDescriptor{{
			Path: wire.Some("shop.bop"), Definitions: []descriptor.DefinitionDescriptor{{FQN: wire.Some("shop.Item")}},
		}},
	})
	if err != nil {
		log.Fatal(err)
	}
	var output bytes.Buffer
	if err := listNames(bytes.NewReader(request), &output); err != nil {
		log.Fatal(err)
	}
	var response plugin.CodeGeneratorResponse
	if err := wire.Unmarshal(output.Bytes(), &response); err != nil {
		log.Fatal(err)
	}
	fmt.Println(response.Files[0].Name.Value, response.Files[0].Content.Value)
	// Output: shop.bop.txt shop.Item
}
