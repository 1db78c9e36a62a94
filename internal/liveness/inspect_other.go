//go:build !linux

package liveness

import (
	"errors"
	"syscall"
	"time"
)

const spareProbes = 0

type inspector struct{}

func (*inspector) inspect(syscall.RawConn) (silent time.Duration, unanswered bool, err error) {
	return 0, false, errors.ErrUnsupported
}

func probeOften(syscall.RawConn, time.Duration) {}
