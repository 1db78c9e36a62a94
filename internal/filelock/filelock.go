// Package filelock takes exclusive locks on files, between processes and within one.
// Closing the file releases its lock, and so does the end of the process.
package filelock

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/tensorbop/tensorbop/internal/backoff"
)

// ErrHeld reports a lock that someone else has.
var ErrHeld = errors.New("another process is using it")

// Try opens the file at path for reading and writing, creating it if need be, and locks
// it without waiting.
func Try(path string) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	locked, err := tryLock(f)
	if locked {
		return f, nil
	}
	f.Close()
	if err == nil {
		err = ErrHeld
	}
	return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
}

// Wait is [Try] that waits for the lock until ctx ends.
func Wait(ctx context.Context, path string) (*os.File, error) {
	for n := 1; ; n++ {
		f, err := Try(path)
		if !errors.Is(err, ErrHeld) {
			return f, err
		}
		if !backoff.Sleep(ctx, nil, backoff.Delay(n, time.Millisecond, 100*time.Millisecond)) {
			return nil, &fs.PathError{Op: "lock", Path: path, Err: ctx.Err()}
		}
	}
}
