//go:build !linux

package link

type sys = struct{}

func (c *Conn) readv(a, _ []byte) (int, error) { return c.conn.Read(a) }

func (c *Conn) write(p []byte) (int, error) { return c.conn.Write(p) }

func (c *Conn) hungUp() bool { return false }

// State checks a connection that nobody is using.
func (c *Conn) State() State { return Unknown }
