// Command bebopc-gen-go is tensorbop's Go generator as a plugin, for any Bebop
// compiler that speaks the plugin protocol:
//
//	bebopc build --go_out=DIR --go_opt=package=NAME schema.bop
//
// It reads a CodeGeneratorRequest from standard input and writes a
// CodeGeneratorResponse to standard output. "tensorbop build" has the same
// generator built in.
package main

import (
	"github.com/tensorbop/tensorbop/cmd/internal/pluginmain"
	"github.com/tensorbop/tensorbop/schema"
)

func main() { pluginmain.Main("go", "Go", schema.GenerateGo) }
