//go:build !linux

package silence

import (
	"errors"
	"net"
	"syscall"
)

// Supported reports whether this system can silence a socket.
const Supported = false

func dropAll(syscall.Conn) error { return errors.ErrUnsupported }

func hold(net.Conn) (release func(), err error) { return nil, errors.ErrUnsupported }
