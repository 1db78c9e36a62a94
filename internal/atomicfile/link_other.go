//go:build !linux

package atomicfile

import (
	"errors"
	"io/fs"
	"os"
)

func openUnnamed(string, string, fs.FileMode) *os.File { return nil }

func linkUnnamed(*os.File, string) error { return errors.ErrUnsupported }

// renameNew gives a file the name to unless that is taken, and leaves from in place.
func renameNew(from, to string) error { return os.Link(from, to) }

func exchange(string, string) error { return errors.ErrUnsupported }
