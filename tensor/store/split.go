package store

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/gguf"
)

// The metadata by which the parts of a split GGUF model describe the split.
const (
	splitNumberKey  = "split.no"
	splitCountKey   = "split.count"
	splitTensorsKey = "split.tensors.count"
)

// joinSplit adds the other parts to the first part of a split GGUF model, unless the
// caller opens any of them too.
func (f *File) joinSplit(c *config) error {
	count := f.splitCount()
	if !c.whole || c.alone || count < 2 {
		return nil
	}
	names := folder.PartNames(filepath.Base(f.name))
	if len(names) != count {
		return nil
	}
	paths := c.pathsBeside(f.name, names)
	if slices.ContainsFunc(c.siblings, func(s string) bool {
		return slices.Contains(names[1:], filepath.Base(folder.Redact(s)))
	}) {
		return nil
	}
	parts, err := f.openParts("part", names[1:], c, readSplitPart)
	if err != nil {
		return err
	}
	for i, p := range parts {
		if err := f.addSplitPart(p, i+1, count); err != nil {
			return format.Malformed(fmt.Errorf("part %q: %w", names[i+1], err))
		}
		for _, warning := range p.Warnings {
			c.warnf(paths[i+1], "%s", warning)
		}
	}
	if want, ok := f.metadata[splitTensorsKey]; ok && want != strconv.Itoa(len(f.tables)) {
		return format.Malformed(fmt.Errorf("the model should have %.20s tensors, and its %d parts hold %d", want, count, len(f.tables)))
	}
	for _, key := range []string{splitNumberKey, splitCountKey, splitTensorsKey} {
		delete(f.metadata, key)
	}
	if len(f.tables) > c.read.MaxTensors {
		return format.Malformed(format.TooManyTensors(uint64(len(f.tables)), c.read))
	}
	f.model = func() model { return model{"", paths, f.name} }
	c.siblings = append(slices.Clip(c.siblings), paths...)
	return nil
}

func readSplitPart(in *source.Reader, o format.Options) (*format.Contents, error) {
	head, err := in.Head(magicSize)
	if err == nil && !gguf.Detect(head) {
		err = cmp.Or(foreignFormat(head), errors.New("not a GGUF file"))
	}
	if err != nil {
		return nil, err
	}
	return gguf.Read(in, o)
}

// addSplitPart lists the tensors of a part, whose number counts from 0.
func (f *File) addSplitPart(p part, number, count int) error {
	if n, of := p.Metadata[splitNumberKey], p.Metadata[splitCountKey]; n != strconv.Itoa(number) || of != strconv.Itoa(count) {
		return fmt.Errorf("it belongs to another split: its %s is %.20q and its %s %.20q, not %d and %d", splitNumberKey, n, splitCountKey, of, number, count)
	}
	for _, e := range p.Tensors {
		if _, err := f.addExtent(e, p.in); err != nil {
			return err
		}
	}
	return nil
}
