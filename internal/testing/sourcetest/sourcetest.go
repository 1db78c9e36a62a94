// Package sourcetest opens local files as sources that do not lend their bytes, as
// remote ones cannot, and counts what is read from them.
package sourcetest

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A Counter opens sources. The zero value is ready, and it is safe for concurrent use.
type Counter struct {
	bytes, open atomic.Int64
	failure     atomic.Pointer[error]
}

// Option makes store.Open use the counter's sources.
func (c *Counter) Option(ctx context.Context) store.Option {
	return storeseam.WithOpener[store.Option](ctx, func(_ context.Context, path string) (source.Source, error) {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		info, err := f.Stat()
		if err != nil {
			f.Close()
			return nil, err
		}
		c.open.Add(1)
		return &file{c, f, info.Size()}, nil
	})
}

// Bytes returns how many bytes have been read.
func (c *Counter) Bytes() int64 { return c.bytes.Load() }

// Open returns how many sources have not been closed.
func (c *Counter) Open() int64 { return c.open.Load() }

// Fail makes every later read return err.
func (c *Counter) Fail(err error) { c.failure.Store(&err) }

type file struct {
	counter *Counter
	file    *os.File
	size    int64
}

func (f *file) Size() int64 { return f.size }

func (f *file) Stamp(context.Context) (string, error) {
	info, err := f.file.Stat()
	if err != nil {
		return "", err
	}
	return fmt.Sprint(info.Size(), info.ModTime().UnixNano()), nil
}

func (f *file) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := f.counter.failure.Load(); err != nil {
		return *err
	}
	f.counter.bytes.Add(int64(len(p)))
	_, err := f.file.ReadAt(p, offset)
	return err
}

func (f *file) Close() error {
	f.counter.open.Add(-1)
	return f.file.Close()
}
