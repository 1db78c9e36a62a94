package main

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type verifyCommand struct {
	File string `arg:"" help:"The file or folder to check, or its s3://, hf:// or http(s):// URL."`
	fileFlags
}

func (*verifyCommand) Help() string {
	return "In a .tbop file every byte is checked, and a failure says where. In an npz each member's CRC is. " +
		"Other formats have no checksums: their structure is checked, and that they can be read to the end."
}

func (c *verifyCommand) Run(e *env) error {
	if isServer(c.File) {
		return usagef("verify reads files: to read all that %s serves, use ls --sha256%s", folder.Redact(c.File), webHint(c.File))
	}
	var done, total atomic.Int64
	bar := e.progress("verifying")
	f, err := c.open(e, c.File, storeseam.WithProgress[store.Option](func(bytes int64) { bar(min(done.Add(bytes), total.Load()), total.Load()) }))
	if columns, ok := errors.AsType[columnsError](err); ok {
		return verifyColumns(e, columns.Dataset)
	}
	if err != nil {
		return err
	}
	defer f.Close()
	total.Store(totalSize(f.Tensors()))
	if err := f.Verify(); err != nil {
		return err
	}
	e.display.clearBar()
	checked := "structure only: " + string(f.Format()) + " has no checksums"
	if f.Format() == store.Tbop || f.Format() == store.Npz {
		checked = "structure and checksums"
	}
	_, err = fmt.Fprintf(e.stdout, "%s: ok, %s (%s)\n", folder.Redact(c.File), summary(f.Tensors()), checked)
	return err
}
