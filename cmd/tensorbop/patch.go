package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/tensorbop/tensorbop/internal/folder"
	bytesource "github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/patch"
)

type patchCommand struct {
	Old   string `arg:"" help:"The version that the patch was made from: a tensor file or a folder, local or by URL."`
	Patch string `arg:"" help:"A patch that diff wrote: a path, a URL, or - for standard input."`
	Out   string `short:"o" required:"" placeholder:"NEW" help:"What to write, as for convert. It may be OLD."`
	Align size   `default:"64" placeholder:"SIZE" help:"Start each tensor of a .tbop file at a multiple of this (default 64; 4KiB suits direct I/O)."`
	fileFlags
}

func (*patchCommand) Help() string {
	return "A damaged patch or another OLD is refused. The output appears only once it is complete, checked and synced."
}

func (c *patchCommand) Run(e *env) error {
	output := outputFlags{Align: c.Align}
	if err := output.check(c.Out); err != nil {
		return err
	}
	if c.Old == "-" && c.Patch == "-" {
		return usagef("only one of OLD and PATCH can be standard input")
	}
	old, err := c.openVersion(e, "patch", c.Old)
	if err != nil {
		return err
	}
	defer old.Close()
	if isAmong(c.Out, old.Parts()) && !isAmong(c.Out, []string{old.Name()}) {
		return fmt.Errorf("%s: this is a part of the same model as %s, and would be lost: name another output", c.Out, old.Name())
	}
	in, err := e.openPatch(e.ctx, c.Patch)
	if err != nil {
		return err
	}
	defer in.Close()

	ctx := e.graceful()
	p, err := patch.Open(ctx, in.WithContext(ctx), in.Size)
	if err != nil {
		return fmt.Errorf("%s: %w", folder.Redact(c.Patch), err)
	}
	result, err := p.On(ctx, patch.File(old))
	if err == nil {
		err = result.Write(ctx, c.Out, slices.Concat(c.limits(), output.layout())...)
	}
	switch {
	case errors.Is(err, patch.ErrBase):
		return fmt.Errorf("%s: %w", old.Name(), err)
	case errors.Is(err, patch.ErrCorrupt):
		return fmt.Errorf("%s: %w", folder.Redact(c.Patch), err)
	case err != nil:
		return err
	}
	_, err = fmt.Fprintf(e.stdout, "%s: %s, version %v\n", c.Out, summary(result.Tensors()), p.Summary().Result)
	return err
}

// openPatch opens a path, a URL, or standard input for "-".
func (e *env) openPatch(ctx context.Context, location string) (*bytesource.Reader, error) {
	if stdin, ok := e.stdin.(*os.File); ok && location == "-" {
		m, err := mmap.FromFile(stdin)
		if err != nil {
			return nil, err
		}
		return bytesource.NewReader(ctx, bytesource.Mapped{Mapping: m})
	}
	if scheme := folder.SchemeOf(location); scheme == "http" || scheme == "https" {
		location = "file+" + location // whatever its extension, it is no server
	}
	s, err := folder.OpenFile(ctx, location)
	if err != nil {
		return nil, err
	}
	return bytesource.NewReader(ctx, s)
}
