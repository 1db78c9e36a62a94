package store

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/tensor/store/internal/output"
)

// draft is a file being written, which ends in either a commit or an abort.
type draft struct {
	path string
	out  *output.Output
	// discard frees what the writer holds besides out.
	discard func()

	mu     sync.RWMutex // writes share it, and ending excludes them
	ended  bool
	failed atomic.Pointer[error] // the first failed write, after which the bytes are in doubt
}

// write runs fn unless the draft has ended or failed.
func (d *draft) write(fn func() error) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if err := d.usable(); err != nil {
		return err
	}
	return inFile(d.path, fn())
}

func (d *draft) usable() error {
	if d.ended {
		return inFile(d.path, fs.ErrClosed)
	}
	if err := d.failed.Load(); err != nil {
		return fmt.Errorf("%s: an earlier write failed: %w", d.path, *err)
	}
	return nil
}

// fatal returns err. Unless that is nil, the draft can no longer be committed.
func (d *draft) fatal(err error) error {
	if err != nil {
		first := err
		d.failed.CompareAndSwap(nil, &first)
	}
	return err
}

// commit publishes the file once finish has completed it. If finish finds it
// incomplete the draft goes on; any other outcome ends it.
func (d *draft) commit(finish func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.usable()
	if err == nil {
		err = inFile(d.path, finish())
	}
	if errors.Is(err, ErrIncomplete) {
		return err
	}
	if err == nil {
		err = d.out.Commit()
	}
	d.end()
	return err
}

func (d *draft) abort() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.end()
}

func (d *draft) end() {
	if !d.ended {
		d.ended = true
		d.discard()
		_ = d.out.Abort() // the path is untouched either way
	}
}
