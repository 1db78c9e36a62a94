package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type diffCommand struct {
	Old string `arg:"" help:"The version before: a tensor file or a folder, local or by URL."`
	New string `arg:"" help:"The version after."`
	Out string `short:"o" placeholder:"PATCH" help:"The patch to write: a path or an s3:// URL, usually ending in .tbpatch. Without it, only print what changed."`
	fileFlags
}

func (*diffCommand) Help() string {
	return "Tensors are compared bit for bit, whatever their files' formats. The patch also carries metadata, keys and nulls. " +
		"It appears only once it is complete and synced."
}

func (c *diffCommand) Run(e *env) error {
	switch {
	case c.Old == "-" && c.New == "-":
		return usagef("only one of OLD and NEW can be standard input")
	case c.Out == "-":
		return usagef("to write the patch to standard output, use -o /dev/stdout")
	}
	var files [2]*store.File
	for i, source := range []string{c.Old, c.New} {
		f, err := c.openVersion(e, "diff", source)
		if err != nil {
			return err
		}
		defer f.Close()
		if files[i] = f; isAmong(c.Out, append(f.Parts(), f.Name())) {
			return fmt.Errorf("%s: the patch would replace a file of %s: name another output", c.Out, folder.Redact(source))
		}
	}
	var s *patch.Summary
	ctx := e.graceful()
	err := writeOutput(ctx, c.Out, func(w io.Writer) (err error) {
		s, err = patch.Diff(ctx, w, patch.File(files[0]), patch.File(files[1]))
		return err
	})
	if err != nil {
		return err
	}
	report := e.stdout
	if e.isStdout(c.Out) {
		report = e.stderr
	}
	return printChanges(report, s, files[0].Metadata())
}

// openVersion opens what diff compares or patch applies to.
func (f *fileFlags) openVersion(e *env, command, source string) (*store.File, error) {
	if isServer(source) {
		return nil, usagef("%s reads files: to fetch from %s, use pull", command, folder.Redact(source))
	}
	return f.open(e, source)
}

// isAmong reports whether a location names one of some files.
func isAmong(location string, files []string) bool {
	info, err := os.Stat(location)
	return slices.ContainsFunc(files, func(name string) bool {
		other, otherErr := os.Stat(name)
		return name == location || err == nil && otherErr == nil && os.SameFile(info, other)
	})
}

func (e *env) isStdout(path string) bool {
	stdout, ok := e.stdout.(*os.File)
	if !ok {
		return false
	}
	a, errA := stdout.Stat()
	b, errB := os.Stat(path)
	return errA == nil && errB == nil && os.SameFile(a, b)
}

// writeOutput puts all that write writes at a path or a URL, or nothing. With no location
// it discards it.
func writeOutput(ctx context.Context, location string, write func(io.Writer) error) error {
	if location == "" {
		return write(io.Discard)
	}
	if folder.NamesFolder(location) {
		return usagef("%s names a folder, and a patch is one file", folder.Redact(location))
	}
	if folder.SchemeOf(location) == "" {
		f, err := atomicfile.Create(location)
		if err != nil {
			return err
		}
		defer f.Abort() //nolint:errcheck // after a failure, that is the error to report
		if err := write(f); err != nil {
			return err
		}
		return f.Commit()
	}
	dir, name, err := folder.Settings{}.Split(ctx, location)
	if err != nil {
		return err
	}
	upload, err := dir.Create(ctx, name)
	if err != nil {
		return err
	}
	defer upload.Abort() //nolint:errcheck // as above
	if err := write(upload); err != nil {
		return err
	}
	return upload.Commit()
}

func printChanges(out io.Writer, s *patch.Summary, oldMetadata map[string]string) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	var changed int
	var size, differing, elements int64
	for _, t := range s.Tensors {
		size += t.Size()
		if n, _ := t.Shape.Elements(); countsValues(t) {
			differing, elements = differing+t.Elements, elements+n
		}
		if t.Changed {
			changed++
			fmt.Fprintf(w, "%s\t%v\t%v\t%s\t%s\n", printable(t.Name), t.DType, t.Shape, describeChange(t), byteSize(t.PatchSize))
		}
	}
	for _, name := range s.Removed {
		fmt.Fprintf(w, "%s\t\t\tremoved\n", printable(name))
	}
	all := maps.Clone(oldMetadata)
	maps.Copy(all, s.Metadata)
	for _, key := range slices.Sorted(maps.Keys(all)) {
		before, had := oldMetadata[key]
		if after, has := s.Metadata[key]; !has {
			fmt.Fprintf(w, "metadata %s: removed\n", printable(key))
		} else if !had || before != after {
			fmt.Fprintf(w, "metadata %s: %s\n", printable(key), printable(shorten(after)))
		}
	}
	fmt.Fprintf(w, "%d of %s changed", changed, count(len(s.Tensors), "tensor"))
	if len(s.Removed) > 0 {
		fmt.Fprintf(w, ", %d removed", len(s.Removed))
	}
	if differing > 0 {
		fmt.Fprintf(w, ", %s", shareOf(differing, elements, "values"))
	}
	fmt.Fprintf(w, "\npatch of %s for %s of tensors", byteSize(s.Size), byteSize(size))
	if size > s.Size {
		fmt.Fprintf(w, ", %.1f× smaller", float64(size)/float64(s.Size))
	}
	fmt.Fprintf(w, "\nversion %v to %v\n", s.Base, s.Result)
	return w.Flush()
}

// countsValues reports whether t.Elements is a number of values that differ from their like.
func countsValues(t patch.Change) bool {
	perBlock, _ := t.DType.Block()
	return t.BaseDType == t.DType && slices.Equal(t.BaseShape, t.Shape) && perBlock == 1 && !strings.HasPrefix(t.DType.String(), "C")
}

func describeChange(t patch.Change) string {
	switch n, _ := t.Shape.Elements(); {
	case t.Added:
		return "added"
	case t.BaseDType != t.DType || !slices.Equal(t.BaseShape, t.Shape):
		return fmt.Sprintf("was %v %v", t.BaseDType, t.BaseShape)
	case t.Elements == 0:
		return "keys or nulls changed"
	case countsValues(t):
		return shareOf(t.Elements, n, "values")
	}
	return "changed"
}

func shareOf(n, total int64, things string) string {
	return fmt.Sprintf("%d of %d %s (%.3g%%)", n, total, things, 100*float64(n)/float64(total))
}
