package main

import (
	"fmt"

	"github.com/tensorbop/tensorbop/tensor/store"
)

type verifyCommand struct {
	File string `arg:"" help:"The file to check."`
	fileFlags
}

func (*verifyCommand) Help() string {
	return "In a .tbop file every byte is checked, and a failure says where. Other formats have no " +
		"checksums: their structure is checked, and that they can be read to the end."
}

func (c *verifyCommand) Run(e *env) error {
	f, err := store.Open(c.File, c.options(e)...)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := f.Verify(); err != nil {
		return err
	}
	checked := "structure only: " + string(f.Format()) + " has no checksums"
	if f.Format() == store.Tbop {
		checked = "structure and checksums"
	}
	_, err = fmt.Fprintf(e.stdout, "%s: ok, %s (%s)\n", c.File, summary(f.Tensors()), checked)
	return err
}
