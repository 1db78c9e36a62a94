package store

import (
	"fmt"
	"io/fs"
	"os"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
)

// checkOutput refuses to convert src over another file of its own model. A shell's
// glob asks for just that when the output's name is forgotten.
func checkOutput(path string, src *File) error {
	parts := src.Parts()
	if len(parts) == 0 {
		return nil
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
