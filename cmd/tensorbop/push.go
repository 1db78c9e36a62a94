package main

import (
	"cmp"
	"fmt"
	"path/filepath"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

type pushCommand struct {
	File    string `arg:"" help:"The tensor file to upload."`
	URL     string `arg:"" name:"url" help:"A server that was started with --push-dir."`
	Name    string `help:"The file's name on the server (default: its own)."`
	Replace bool   `help:"Replace a file of that name."`
	clientFlags
}

func (*pushCommand) Help() string {
	return "The file appears on the server, and its tensors in the catalogue, only once it is complete, checked and synced."
}

func (c *pushCommand) Run(e *env) error {
	client, err := c.dialStore(c.URL)
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := c.context(e)
	defer cancel()

	bar := newProgress(e, "pushing")
	opts := []tensorrpc.Option{
		tensorrpc.WithProgress(bar.update),
		tensorrpc.WithWarnings(func(text string) { bar.clear(); e.warn(text) }),
	}
	if c.Replace {
		opts = append(opts, tensorrpc.WithReplace())
	}
	name := cmp.Or(c.Name, filepath.Base(c.File))
	served, err := client.Push(ctx, c.File, name, opts...)
	bar.clear()
	if err != nil {
		return err
	}
	result := "stored and served"
	if !served {
		result = "stored, but not served"
	}
	_, err = fmt.Fprintf(e.stdout, "%s: %s\n", name, result)
	return err
}
