//go:build !linux

package transport

import "syscall"

func setCongestion(_, _ string, _ syscall.RawConn) error { return nil }

// Congestion returns the name of the congestion control that the group's sockets have.
func Congestion() string { return "the system's default" }
