// Command bebopc-gen-python is tensorbop's Python generator as a plugin, for any
// Bebop compiler that speaks the plugin protocol:
//
//	bebopc build --python_out=DIR schema.bop
//
// It reads a CodeGeneratorRequest from standard input and writes a
// CodeGeneratorResponse to standard output. "tensorbop build" has the same
// generator built in.
package main

import (
	"github.com/tensorbop/tensorbop/cmd/internal/pluginmain"
	"github.com/tensorbop/tensorbop/schema"
)

func main() { pluginmain.Main("python", "Python", schema.GeneratePython) }
