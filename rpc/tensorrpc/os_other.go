//go:build !unix

package tensorrpc

import (
	"os"

	"github.com/tensorbop/tensorbop/rpc"
)

func mayRead(*rpc.UnixCredentials, *os.File) bool { return false }

// reopen returns a second handle of f.
func reopen(f *os.File, _ string) (*os.File, error) { return os.Open(f.Name()) }
