//go:build !windows

package mmap

import (
	"os"
	"syscall"
)

var errBadAddress error = syscall.EFAULT

func openShared(path string) (*os.File, error) { return os.Open(path) }
