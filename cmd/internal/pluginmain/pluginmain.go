// Package pluginmain runs a built-in generator as a plugin of any Bebop compiler.
package pluginmain

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/term"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// A Generator answers a plugin request.
type Generator = func(*plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse

// Main runs the plugin bebopc-gen-NAME, which writes the given language. It exits on a failure.
func Main(name, language string, generate Generator) {
	if len(os.Args) > 1 || term.IsTerminal(int(os.Stdin.Fd())) {
		fmt.Fprintf(os.Stderr, "bebopc-gen-%s is a plugin that a Bebop compiler runs, and takes no arguments.\n"+
			"To generate %s directly: tensorbop build --%[1]s_out=DIR FILE.bop\n", name, language)
		os.Exit(2)
	}
	if err := run(generate, os.Stdin, os.Stdout); err != nil {
		fmt.Fprintf(os.Stderr, "bebopc-gen-%s: %v\n", name, err)
		os.Exit(1)
	}
}

func run(generate Generator, in io.Reader, out io.Writer) error {
	data, err := io.ReadAll(io.LimitReader(in, wire.MaxRecordSize))
	if err != nil {
		return err
	}
	var req plugin.CodeGeneratorRequest
	if err := wire.Unmarshal(data, &req); err != nil {
		return fmt.Errorf("standard input is not a CodeGeneratorRequest: %w", err)
	}
	if data, err = wire.Marshal(answer(generate, &req)); err != nil {
		return err
	}
	_, err = out.Write(data)
	return err
}
