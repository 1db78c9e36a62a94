package main

import (
	"cmp"
	"context"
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
	name, opts := cmp.Or(c.Name, filepath.Base(c.File)), e.transferOptions("pushing")
	if c.Replace {
		opts = append(opts, tensorrpc.WithReplace())
	}
	return c.useStore(e, []string{c.URL}, func(ctx context.Context, client *tensorrpc.Client) error {
		served, err := client.Push(ctx, c.File, name, opts...)
		if err != nil {
			return err
		}
		result := "stored and served"
		if !served {
			result = "stored, but not served"
		}
		_, err = fmt.Fprintf(e.stdout, "%s: %s\n", name, result)
		return err
	})
}
