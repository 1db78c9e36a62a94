//go:build unix

package servers

import "syscall"

// Kill ends the server at once, as a crash would.
func (s *Server) Kill() error { return syscall.Kill(s.pid, syscall.SIGKILL) }

// Pause stops the server for the rest of its workload. Its connections stay open.
func (s *Server) Pause() error { return syscall.Kill(s.pid, syscall.SIGSTOP) }
