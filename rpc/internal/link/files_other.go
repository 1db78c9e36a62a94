//go:build !unix

package link

import "os"

// Attach fails: this system passes no files over sockets.
func (c *Conn) Attach(*os.File) error { return ErrNoFiles }

func (c *Conn) writeFile(p []byte) (int, error) { return c.conn.Write(p) }

func (c *Conn) readFiles(p []byte) (int, error) { return c.conn.Read(p) }
