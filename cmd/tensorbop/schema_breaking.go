package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/schema"
)

type breakingCommand struct {
	Old string `arg:"" help:"The released schema, or a folder of schemas."`
	New string `arg:"" help:"Its next version."`
	importFlag
}

func (c *breakingCommand) Run(e *env) error {
	before, err := c.version(e, c.Old)
	if err != nil {
		return err
	}
	after, err := c.version(e, c.New)
	if err != nil {
		return err
	}
	changes := schema.Breaking(before, after)
	for _, change := range changes {
		fmt.Fprintln(e.stdout, change)
	}
	if len(changes) > 0 {
		return errReported
	}
	return nil
}

// version compiles a file, or all the schemas under a folder, which then also serves their imports.
func (c *breakingCommand) version(e *env, path string) (*schema.Set, error) {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return c.compile(e, []string{path})
	}
	var files []string
	err := fs.WalkDir(os.DirFS(path), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && filepath.Ext(name) == ".bop" {
			files = append(files, filepath.Join(path, name))
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("%s: the folder holds no .bop file", path)
	}
	return c.compile(e, files, schema.WithImportPath(path))
}
