package schema

//go:generate go run ../cmd/tensorbop build --typescript_out=../typescript/src/rpc --typescript_opt=runtime=../codec.js bebop/rpc.bop
//go:generate go run ../cmd/tensorbop build --typescript_out=../typescript/examples ../typescript/examples/embedder.bop

import (
	"github.com/tensorbop/tensorbop/schema/internal/tsgen"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// GenerateTypeScript answers a plugin request with TypeScript source, as
// bebopc-gen-typescript does. A fault goes in the response's Error.
func GenerateTypeScript(req *plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse {
	return tsgen.Generate(req)
}
