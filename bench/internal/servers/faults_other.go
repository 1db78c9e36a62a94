//go:build !unix

package servers

import "errors"

// Kill needs Unix signals.
func (*Server) Kill() error { return errors.ErrUnsupported }

// Pause needs Unix signals.
func (*Server) Pause() error { return errors.ErrUnsupported }
