//go:build !linux

package vm

import (
	"errors"
	"fmt"
	"os"
)

// TransparentSize returns the size of an ordinary page: there are no others.
func TransparentSize() int { return PageSize }

// PreferHuge does nothing.
func PreferHuge([]byte) {}

// AllocReserved fails: it needs Linux.
func AllocReserved(int, int) ([]byte, error) {
	return nil, fmt.Errorf("%w: reserved huge pages need Linux", errors.ErrUnsupported)
}

// AllocShared fails: it needs Linux.
func AllocShared(string, int, int, bool) ([]byte, *os.File, error) {
	return nil, nil, fmt.Errorf("%w: memfd needs Linux", errors.ErrUnsupported)
}

// HugeBytes returns 0.
func HugeBytes([]byte) (int, error) { return 0, nil }
