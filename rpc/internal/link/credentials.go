package link

import "net"

// Credentials name the process at the other end of a Unix socket.
type Credentials struct {
	PID      int
	UID, GID uint32
}

// Credentials returns the peer's credentials, if the system tells them.
func (c *Conn) Credentials() (cred Credentials, ok bool) {
	if _, unix := c.under.(*net.UnixConn); unix && c.raw != nil {
		_ = c.raw.Control(func(fd uintptr) {
			found, err := credentials(int(fd))
			cred, ok = found, err == nil
		})
	}
	return cred, ok
}
