// Package output is where a writer's bytes go: a local file, an object in a bucket, or a
// folder of shards in either. Nothing shows there until Commit.
package output

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/folder"
)

// A Sink takes bytes at any offset. End it with Commit or Abort.
type Sink interface {
	io.WriterAt
	Commit() error
	Abort() error
}

// An Output is a file, or several that are addressed as if they lay end to end.
type Output struct {
	Sink
	// File holds what has been written. It is nil for shards, and if Streamed.
	File *os.File
	// Streamed means that each file takes its bytes only in order.
	Streamed bool
}

// Options say how to write.
type Options struct {
	// Context bounds an upload.
	Context  context.Context
	Settings folder.Settings
	// InOrder is the writer's offer to write each file from start to end, and to read
	// nothing back. An upload then needs no temporary file.
	InOrder bool
	// Local, if set, starts each local file in place of [atomicfile.Create].
	Local func(path string) (*atomicfile.File, error)
}

// ScratchDir returns the folder for the temporary files of an output.
func ScratchDir(location string) string {
	if folder.IsRemote(location) {
		return os.TempDir()
	}
	return filepath.Dir(location)
}

// Create starts the file at a path or a URL.
func Create(location string, o Options) (*Output, error) {
	if !folder.IsRemote(location) {
		f, err := o.createLocal(location)
		if err != nil {
			return nil, err
		}
		return &Output{Sink: f, File: f.File}, nil
	}
	dir, name, err := o.Settings.Split(o.Context, location)
	if err != nil {
		return nil, err
	}
	u, err := o.createRemote(dir, name, true)
	if err != nil {
		return nil, err
	}
	return &Output{Sink: u, File: u.spool, Streamed: o.InOrder}, nil
}

// createLocal starts every local file, a shard too.
func (o Options) createLocal(path string) (*atomicfile.File, error) {
	if o.Local != nil {
		return o.Local(path)
	}
	return atomicfile.Create(path)
}

// An object is a file on its way to a bucket.
type object struct {
	upload folder.Upload
	spool  *os.File // nil if the bytes come in order
	sent   int64
}

// createRemote starts an object. With check, it finds out at once whether the bucket
// takes it, and not after all has been written to the temporary file.
func (o Options) createRemote(dir folder.Folder, name string, check bool) (_ *object, err error) {
	u := &object{}
	if u.upload, err = dir.Create(o.Context, name); err != nil {
		return nil, err
	}
	if o.InOrder {
		return u, nil
	}
	if starter, ok := u.upload.(interface{ Start() error }); ok && check {
		err = starter.Start()
	}
	if err == nil {
		u.spool, err = os.CreateTemp("", "tensorbop-*")
	}
	if err != nil {
		return nil, errors.Join(err, u.Abort())
	}
	_ = os.Remove(u.spool.Name()) // where the system allows it; dropSpool tries again
	return u, nil
}

func (u *object) WriteAt(p []byte, offset int64) (int, error) {
	if u.spool != nil {
		return u.spool.WriteAt(p, offset)
	}
	if offset != u.sent {
		return 0, fmt.Errorf("an upload at byte %d cannot take byte %d", u.sent, offset)
	}
	n, err := u.upload.Write(p)
	u.sent += int64(n)
	return n, err
}

// send passes on what the temporary file holds.
func (u *object) send() error {
	if u.spool == nil {
		return nil
	}
	defer u.dropSpool()
	_, err := io.CopyBuffer(u.upload, io.NewSectionReader(u.spool, 0, math.MaxInt64), make([]byte, 1<<20))
	return err
}

func (u *object) flush() error {
	if err := u.send(); err != nil {
		return err
	}
	return u.upload.Flush()
}

func (u *object) Commit() error {
	if err := u.send(); err != nil {
		return errors.Join(err, u.Abort())
	}
	return u.upload.Commit()
}

func (u *object) Abort() error {
	u.dropSpool()
	return u.upload.Abort()
}

func (u *object) dropSpool() {
	if u.spool != nil {
		u.spool.Close()
		_ = os.Remove(u.spool.Name())
		u.spool = nil
	}
}
