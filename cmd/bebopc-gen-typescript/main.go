// Command bebopc-gen-typescript is tensorbop's TypeScript generator as a plugin,
// for any Bebop compiler that speaks the plugin protocol:
//
//	bebopc build --typescript_out=DIR schema.bop
//
// "tensorbop build" has the same generator built in.
package main

import (
	"github.com/tensorbop/tensorbop/cmd/internal/pluginmain"
	"github.com/tensorbop/tensorbop/schema"
)

func main() { pluginmain.Main("typescript", "TypeScript", schema.GenerateTypeScript) }
