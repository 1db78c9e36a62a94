package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/tensorbop/tensorbop/schema"
)

// maxSchemaInput is above the compiler's limit, so that the compiler is the one to refuse a large file.
const maxSchemaInput = 32 << 20

type fmtCommand struct {
	Files []string `arg:"" name:"file" help:"The .bop files to rewrite. \"-\" formats standard input to standard output."`
	Check bool     `help:"Change nothing: list the files that are not formatted, and fail if there are any."`
}

func (c *fmtCommand) Run(e *env) (result error) {
	for _, path := range c.Files {
		if err := diagnose(e, nil, c.format(e, path)); err != nil {
			if result = errReported; !errors.Is(err, errReported) {
				fmt.Fprintf(e.stderr, "tensorbop: %v\n", err)
			}
		}
	}
	return result
}

func (c *fmtCommand) format(e *env, path string) error {
	text, err := readAtMost(e, path, maxSchemaInput)
	if err != nil {
		return err
	}
	formatted, err := schema.Format(path, text)
	switch {
	case err != nil:
		return err
	case path == "-" && !c.Check:
		_, err = e.stdout.Write(formatted)
		return err
	case bytes.Equal(text, formatted):
		return nil
	case c.Check:
		fmt.Fprintln(e.stdout, path)
		return errReported
	}
	return replaceFile(path, formatted, func() error { return nil })
}

// readAtMost reads the start of a file, or of standard input for "-".
func readAtMost(e *env, path string, limit int64) ([]byte, error) {
	in := e.stdin
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		in = f
	}
	return io.ReadAll(io.LimitReader(in, limit))
}
