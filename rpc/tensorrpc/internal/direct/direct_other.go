//go:build !linux

package direct

import (
	"errors"
	"os"
)

func open(*os.File) *os.File { return nil }

func readAt(*os.File, []byte, int64) (int, error) { return 0, errors.ErrUnsupported }
