package store

import (
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
)

// Live is a file that can be replaced by a new version while it is in use. Each
// request acquires the current version and releases it when done; an old version
// is unmapped when its last request ends. It is safe for concurrent use.
type Live struct {
	path    string
	opts    []Option
	swap    sync.Mutex // orders Reload and Close
	current atomic.Pointer[File]
}

// OpenLive opens the first version of a file. The options apply to every version.
func OpenLive(path string, opts ...Option) (*Live, error) {
	l := &Live{path: path, opts: slices.Clone(opts)}
	f, err := l.open()
	if err != nil {
		return nil, err
	}
	l.current.Store(f)
	return l, nil
}

func (l *Live) open() (*File, error) {
	f, err := Open(l.path, l.opts...)
	if err == nil {
		f.live = true
	}
	return f, err
}

// Acquire returns the current version, which stays usable until the caller calls
// its [File.Release]. It neither blocks nor allocates.
func (l *Live) Acquire() (*File, error) {
	for {
		f := l.current.Load()
		if f != nil && f.Retain() {
			return f, nil
		}
		if l.current.Load() == f {
			return nil, inFile(l.path, fs.ErrClosed)
		}
	}
}

// Reload opens the path again and makes that the current version. If it cannot
// be opened, the old version stays. With [CheckOnOpen], a damaged file is never
// swapped in, and a sound one is in memory before its first lookup.
func (l *Live) Reload() error {
	l.swap.Lock()
	defer l.swap.Unlock()
	if l.current.Load() == nil {
		return inFile(l.path, fs.ErrClosed)
	}
	f, err := l.open()
	if err != nil {
		return err
	}
	return l.current.Swap(f).close()
}

// Close closes the current version. Requests that hold it finish undisturbed.
func (l *Live) Close() error {
	l.swap.Lock()
	defer l.swap.Unlock()
	if f := l.current.Swap(nil); f != nil {
		return f.close()
	}
	return nil
}
