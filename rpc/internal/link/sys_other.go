//go:build !linux

package link

import "net"

type sys = struct{}

func (c *Conn) readv(a, _ []byte) (int, error) { return c.conn.Read(a) }

func (c *Conn) readReady([]byte) int { return 0 }

func (c *Conn) writev(v *net.Buffers) (int64, error) { return v.WriteTo(c.conn) }

func (c *Conn) spin() {}

func (c *Conn) writeFromSource(v *net.Buffers, _ *FileRange) (int64, error) { return c.writev(v) }

func (c *Conn) unmute() {}

func (c *Conn) hungUp() bool { return false }

// State checks a connection that nobody is using.
func (c *Conn) State() State { return Unknown }
