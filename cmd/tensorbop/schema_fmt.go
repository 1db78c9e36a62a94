package main

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/schema"
)

// maxSchemaSize is the compiler's limit on a file.
const maxSchemaSize = 16 << 20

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
	tooLarge := fmt.Errorf("%s: the file is larger than the limit of %d MiB; split it, and import the parts", path, maxSchemaSize>>20)
	text, err := readInput(e, path, maxSchemaSize, tooLarge)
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
