//go:build !linux

package congestion

import "syscall"

// Control leaves the socket as it is: only Linux offers a choice.
func Control(_, _ string, _ syscall.RawConn) error { return nil }

// SetInChild leaves the process as it is.
func SetInChild(int) error { return nil }

// Name returns the name of the congestion control in use.
func Name() string { return "the system's" }
