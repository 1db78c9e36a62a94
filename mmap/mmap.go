// Package mmap maps files into memory, read-only.
//
// [Open] returns a [Mapping], whose bytes are valid until it is closed and
// every reference from [Mapping.Retain] is released. No finalizer unmaps. What
// cannot be mapped, such as a pipe, is read into memory instead.
//
// Mapped bytes are the file itself, which brings three hazards. Writing to them
// faults. If the file shrinks or its disk fails, reading them faults, and that
// ends the process unless it happens inside [Guard]. And if someone overwrites
// the file in place they change with no fault at all, which
// [Mapping.Unchanged] detects. A file that is replaced by a rename, or deleted,
// stays as it was for those who have it mapped.
package mmap

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/internal/vm"
)

// ErrChanged reports that a file was written to while it was open.
var ErrChanged = errors.New("the file changed while it was in use")

// A Mapping holds the bytes of a file. Get one from [Open] or [FromFile]. It is
// safe for concurrent use.
type Mapping struct {
	data   []byte
	region []byte   // what is given back: data, perhaps with the rest of its last page
	file   *os.File // nil if data is a copy
	stamp  stamp
	name   string
	refs   atomic.Int64
	closed atomic.Bool
}

// Open maps the whole file at path. An empty file gives zero bytes.
func Open(path string, opts ...Option) (*Mapping, error) {
	f, err := openShared(path)
	if err != nil {
		return nil, err
	}
	return FromFile(f, opts...)
}

// FromFile is [Open] for a file that is open already. It takes f over: f is
// closed with the mapping, or at once on an error. A regular file is taken from
// its start, whatever its offset.
func FromFile(f *os.File, opts ...Option) (*Mapping, error) {
	m := &Mapping{name: f.Name()}
	m.refs.Store(1)
	err := m.load(f, opts)
	if m.file == nil {
		f.Close()
	}
	if err != nil {
		_ = m.Close()
		return nil, m.fail(err)
	}
	return m, nil
}

func (m *Mapping) load(f *os.File, opts []Option) error {
	c, err := configure(opts)
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil {
		return err
	}
	m.stamp = stamp{info.Size(), info.ModTime()}
	size := info.Size()
	switch {
	case info.IsDir():
		return errors.New("is a directory")
	case !info.Mode().IsRegular():
		if c.mode == ModeMap {
			return fmt.Errorf("%w: only a regular file can be mapped", errors.ErrUnsupported)
		}
		return m.readStream(f, c.limit())
	case size > int64(math.MaxInt-vm.PageSize):
		return fmt.Errorf("%d bytes do not fit in this CPU's address space", size)
	case size == 0: // empty, or made up as it is read, like the files in /proc
		return m.readStream(fromStart(f), c.limit())
	case c.mode == ModeRead, c.mode == ModeAuto && vm.Remote(f) && size <= c.limit():
		return m.readFile(f, c.limit())
	}
	m.region, err = vm.MapFile(f, int(size))
	if errors.Is(err, errors.ErrUnsupported) && c.mode == ModeAuto {
		return m.readFile(f, c.limit())
	}
	if err == nil {
		m.data, m.file = m.region, f
	}
	return err
}

func (m *Mapping) fail(err error) error {
	if err == nil {
		return nil
	}
	if inner, ok := err.(*fs.PathError); ok && inner.Path == m.name { //nolint:errorlint // only the outermost would repeat the name
		return err
	}
	return fmt.Errorf("%s: %w", m.name, err)
}

// Bytes returns the file's content, which starts on a page and must not be
// written. It is valid until the mapping is closed and all references are
// released; from then on Bytes returns nil.
func (m *Mapping) Bytes() []byte {
	if m.refs.Load() <= 0 {
		return nil
	}
	return m.data
}

// File returns the mapped file, or nil if the bytes were read into memory
// instead. It lives as long as the bytes do, and the caller must not close it.
func (m *Mapping) File() *os.File { return m.file }

// Retain takes a reference, which keeps the bytes valid even after Close, until
// the matching [Mapping.Release]. It returns false if they are gone already.
func (m *Mapping) Retain() bool {
	for {
		n := m.refs.Load()
		if n <= 0 {
			return false
		}
		if m.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

// Release gives up a reference from [Mapping.Retain]. It panics if there is none.
func (m *Mapping) Release() {
	_ = m.unref() // nothing was written, so a failure to close loses nothing
}

// Close unmaps the file, or leaves that to the last Release. It does not wait.
// Closing twice does nothing.
func (m *Mapping) Close() error {
	if m.closed.Swap(true) {
		return nil
	}
	return m.unref()
}

func (m *Mapping) unref() error {
	switch n := m.refs.Add(-1); {
	case n > 0:
		return nil
	case n < 0 || !m.closed.Load():
		m.refs.Add(1)
		panic("mmap: Release without Retain")
	case m.file != nil:
		return m.fail(errors.Join(vm.UnmapFile(m.region), m.file.Close()))
	case m.region != nil:
		return m.fail(vm.Free(m.region))
	}
	return nil
}

// Unchanged returns [ErrChanged] if the file's size or modification time is not
// what it was when opened. Call it after reading the bytes and before trusting
// the result. Bytes that were read into memory cannot change. It costs one
// system call, and on Unix allocates nothing.
//
// It misses a writer that restores the time, one whose write falls in the same
// tick of the file system's clock as the last before Open, and often one that
// writes through a mapping of its own.
func (m *Mapping) Unchanged() error {
	if !m.Retain() {
		return m.fail(fs.ErrClosed)
	}
	defer m.Release()
	if m.file == nil {
		return nil
	}
	return m.fail(m.stamp.check(m.file))
}

// A stamp is what a write to a file changes.
type stamp struct {
	size     int64
	modified time.Time
}

func (was stamp) check(f *os.File) error {
	now, err := stampOf(f)
	switch {
	case err != nil:
		return err
	case now.size != was.size:
		return fmt.Errorf("%w: its size went from %d to %d bytes", ErrChanged, was.size, now.size)
	case !now.modified.Equal(was.modified):
		return fmt.Errorf("%w: it was modified in place (publish a new version by renaming it over the old)", ErrChanged)
	}
	return nil
}
