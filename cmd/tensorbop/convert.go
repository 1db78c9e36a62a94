package main

import (
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/internal/glob"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type convertCommand struct {
	In  string `arg:"" help:"A tensor file in any format: .tbop, safetensors (or its index), npy, npz, GGUF, or embeddings as text. - is standard input."`
	Out string `arg:"" help:"The file to write: .tbop, .safetensors or .npy."`
	outputFlags
	Keys    string        `placeholder:"FILE" help:"Key the rows by the lines of this text file. Needs a .tbop to write."`
	KeyKind store.KeyKind `default:"string" placeholder:"KIND" help:"What those lines are: string (the default), uint64 or uuid."`
	fileFlags
}

func (*convertCommand) Help() string {
	return "The output appears only once it is complete and synced. After a failure an existing file is as it was."
}

func (c *convertCommand) Run(e *env) error {
	if schemeOf(c.In) != "" {
		return usagef("convert reads files: to fetch from %s, use pull", c.In)
	}
	if err := c.check(c.Out); err != nil {
		return err
	}
	if c.Keys == "" && c.KeyKind != store.StringKeys {
		return usagef("--key-kind is given without --keys")
	}
	bar := newProgress(e, "converting")
	defer bar.clear()
	opts := append(slices.Concat(c.limits(), c.layout()), store.WithProgress(bar.update), store.WithWarnings(bar.warn))
	in, err := c.open(e, c.In)
	if err != nil {
		return err
	}
	defer in.Close()

	tensors := in.Tensors()
	for _, pattern := range c.Match {
		if !slices.ContainsFunc(tensors, func(t store.Info) bool { return glob.Match(pattern, t.Name) }) {
			return fmt.Errorf("%s: no tensor matches %q", c.In, pattern)
		}
	}
	if len(c.Match) > 0 {
		opts = append(opts, store.WithFilter(func(name string) bool {
			return slices.ContainsFunc(c.Match, func(pattern string) bool { return glob.Match(pattern, name) })
		}))
	}
	if c.DType != 0 {
		opts = append(opts, store.WithDType(c.DType))
	}
	if c.Keys != "" {
		opts = append(opts, store.WithKeyFile(c.Keys, c.KeyKind))
	}
	return store.Convert(e.graceful(), c.Out, in, opts...)
}
