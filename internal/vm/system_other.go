//go:build !linux && !darwin

package vm

import "os"

// Remote reports whether f is known to lie on a network mount; here it never is.
func Remote(*os.File) bool { return false }

// Memory returns 0: the size of the machine's memory is not known.
func Memory() uint64 { return 0 }
