package store

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/tensor/store/internal/output"
)

// checkOutput refuses to convert src over another file of its own model. A shell's
// glob asks for just that when the output's name is forgotten.
func checkOutput(path string, src *File) error {
	parts := src.Parts()
	if len(parts) == 0 {
		return nil
	}
	if folder.NamesFolder(path) {
		return checkFolderOutput(path, src, parts)
	}
	if src.model().index != src.name && sameFile(path, src.name) { // one shard may be converted in place
		return nil
	}
	for _, part := range parts {
		if sameFile(path, part) {
			return &fs.PathError{Op: "create", Path: path, Err: partError{src.name}}
		}
	}
	return nil
}

// checkFolderOutput refuses to replace a model by one of its shards.
func checkFolderOutput(dir string, src *File, parts []string) error {
	if src.model().index == src.name {
		return nil
	}
	for _, part := range parts {
		if name := filepath.Base(part); output.Replaces(name) && sameFile(dir+name, part) {
			return &fs.PathError{Op: "create", Path: dir + name, Err: partError{src.name}}
		}
	}
	return nil
}

// sortByOffset puts the tensors in the order of their bytes in the output, and their
// sources likewise.
func sortByOffset(tensors []*TensorWriter, sources []*Table) {
	sourceOf := make(map[*TensorWriter]*Table, len(tensors))
	for i, t := range tensors {
		sourceOf[t] = sources[i]
	}
	slices.SortStableFunc(tensors, func(a, b *TensorWriter) int { return cmp.Compare(a.offset, b.offset) })
	for i, t := range tensors {
		sources[i] = sourceOf[t]
	}
}

type partError struct{ source string }

func (e partError) Error() string {
	return fmt.Sprintf("this is a part of the same model as %s, and would be lost: name another output", e.source)
}

func (partError) Unwrap() error { return fs.ErrExist }

// sameFile reports whether two paths lead to one file, or would if it existed.
func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil || errB == nil {
		return errA == nil && errB == nil && os.SameFile(infoA, infoB)
	}
	place := atomicfile.Destination(a)
	return place != "" && place == atomicfile.Destination(b)
}
