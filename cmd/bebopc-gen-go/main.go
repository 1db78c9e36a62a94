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
	"fmt"
	"io"
	"os"

	"golang.org/x/term"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

func main() {
	if len(os.Args) > 1 || term.IsTerminal(int(os.Stdin.Fd())) {
		fmt.Fprintln(os.Stderr, "bebopc-gen-go is a plugin that a Bebop compiler runs, and takes no arguments.\n"+
			"To generate Go directly: tensorbop build --go_out=DIR FILE.bop")
		os.Exit(2)
	}
	if err := run(os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "bebopc-gen-go:", err)
		os.Exit(1)
	}
}

func run(in io.Reader, out io.Writer) error {
	data, err := io.ReadAll(io.LimitReader(in, wire.MaxRecordSize))
	if err != nil {
		return err
	}
	var req plugin.CodeGeneratorRequest
	if err := wire.Unmarshal(data, &req); err != nil {
		return fmt.Errorf("standard input is not a CodeGeneratorRequest: %w", err)
	}
	if data, err = wire.Marshal(generate(&req)); err != nil {
		return err
	}
	_, err = out.Write(data)
	return err
}
