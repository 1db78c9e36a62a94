package tensorrpc

import (
	"context"
	"fmt"
)

// Ready is a check for package health. It fails once the service is closed, while it waits
// for the first version of [Service.Follow], and with
// [ErrChanged] from when a served file is written in place until [Service.Reload].
// Its error names no file, since anyone may send a probe.
func (s *Service) Ready(context.Context) error {
	c, err := s.acquire()
	if err != nil {
		return err
	}
	defer c.Release()
	if c.Unchanged() != nil {
		return fmt.Errorf("%w: a served file was overwritten in place, and must be loaded again", ErrChanged)
	}
	return nil
}
