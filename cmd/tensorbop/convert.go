package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/alecthomas/kong"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/glob"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type convertCommand struct {
	In  string `arg:"" help:"A tensor file in any format: .tbop, safetensors (or its index), npy, npz, GGUF, word2vec, or embeddings as text or CSV; or Parquet or Arrow data. Also a model's folder, an s3://, hf:// or http(s):// URL, or - for standard input."`
	Out string `arg:"" help:"The file to write: .tbop, .safetensors or .npy, or DIR/ for safetensors shards with an index. It may be an s3:// URL."`
	outputFlags
	Keys    string        `placeholder:"FILE" help:"Key the rows by this file: a key on each line, a vocab.json, a tokenizer.json, or an npy of ids. Needs a .tbop to write."`
	KeyKind store.KeyKind `default:"string" placeholder:"KIND" help:"What those keys are: string, uint64, int64 or uuid. The default is uint64 for an npy of integers, and otherwise string."`
	Padded  bool          `help:"Allow fewer keys than rows, and leave the last rows without keys."`
	tableFlags
	fileFlags
}

func (*convertCommand) Help() string {
	return "The output appears only once it is complete and synced. After a failure an existing file is as it was."
}

func (c *convertCommand) Run(e *env, parsed *kong.Context) error {
	if isServer(c.In) {
		return usagef("convert reads files: to fetch from %s, use pull%s", folder.Redact(c.In), webHint(c.In))
	}
	if c.tableFlags != (tableFlags{}) {
		return c.runKeyed(e)
	}
	if err := c.check(c.Out); err != nil {
		return err
	}
	if c.Keys == "" && c.KeyKind != store.StringKeys {
		return usagef("--key-kind is given without --keys")
	}
	if c.Keys == "" && c.Padded {
		return usagef("--padded is given without --keys")
	}
	opts := append(slices.Concat(c.limits(), c.layout()), store.WithDType(c.DType), store.WithProgress(e.progress("converting")), store.WithWarnings(e.warn))
	in, err := c.open(e, c.In)
	if columns, ok := errors.AsType[columnsError](err); ok {
		return c.convertColumns(e, columns.Dataset)
	}
	if err != nil {
		return err
	}
	defer in.Close()

	tensors := in.Tensors()
	for _, pattern := range c.Match {
		if !slices.ContainsFunc(tensors, func(t store.Info) bool { return glob.Match(pattern, t.Name) }) {
			return fmt.Errorf("%s: no tensor matches %q", folder.Redact(c.In), pattern)
		}
	}
	if len(c.Match) > 0 {
		opts = append(opts, store.WithFilter(func(name string) bool {
			return slices.ContainsFunc(c.Match, func(pattern string) bool { return glob.Match(pattern, name) })
		}))
	}
	if c.Padded {
		opts = append(opts, store.WithPaddedRows())
	}
	if c.Keys != "" {
		if !slices.ContainsFunc(parsed.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == "key-kind" }) {
			c.KeyKind = store.KeyKindOf(c.Keys)
		}
		opts = append(opts, store.WithKeyFile(c.Keys, c.KeyKind))
	}
	return store.Convert(e.graceful(), c.Out, in, opts...)
}
