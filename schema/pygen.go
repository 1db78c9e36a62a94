package schema

import (
	"github.com/tensorbop/tensorbop/schema/internal/pygen"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// GeneratePython answers a plugin request with Python source, as
// bebopc-gen-python does. A fault goes in the response's Error.
func GeneratePython(req *plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse {
	return pygen.Generate(req)
}
