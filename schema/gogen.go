package schema

import (
	"github.com/tensorbop/tensorbop/schema/internal/gogen"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// GenerateGo answers a plugin request with Go source, as bebopc-gen-go does. A
// fault goes in the response's Error.
func GenerateGo(req *plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse {
	return gogen.Generate(req)
}
