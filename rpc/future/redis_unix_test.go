//go:build unix

package future_test

import "syscall"

// A stopped process keeps its connections open and answers nothing, like a machine that has vanished.
func init() { masterFailures["silence"] = syscall.SIGSTOP }
