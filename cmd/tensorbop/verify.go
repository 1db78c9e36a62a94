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
	return "In a .tbop file every byte is checked, and a failure says where. In an npz each member's CRC is. " +
		"Other formats have no checksums: their structure is checked, and that they can be read to the end."
}

func (c *verifyCommand) Run(e *env) error {
	if isServer(c.File) {
		return usagef("verify reads files: to read all that %s serves, use ls --sha256", c.File)
	}
	f, err := c.open(e, c.File)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := f.Verify(); err != nil {
		return err
	}
	checked := "structure only: " + string(f.Format()) + " has no checksums"
	if f.Format() == store.Tbop || f.Format() == store.Npz {
		checked = "structure and checksums"
	}
	_, err = fmt.Fprintf(e.stdout, "%s: ok, %s (%s)\n", c.File, summary(f.Tensors()), checked)
	return err
}
