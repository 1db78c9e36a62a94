package output

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/parallel"
)

type remoteShards struct {
	*shardSet
	ctx     context.Context
	cancel  context.CancelFunc
	keep    func() bool // stops the caller's context from ending ctx
	dir     folder.Folder
	objects []*object
}

// switchWait bounds the last steps of a commit, which an interrupt does not stop.
const switchWait = 10 * time.Minute

const atOnce = 16 // objects that are completed or deleted

// inUse reports whether the model in a bucket has a shard of this name. A shard that its
// index does not name was left by a writer that was killed.
func inUse(url, shard string, o Options) (bool, error) {
	const maxIndex = 100 << 20
	dir, err := o.Settings.At(o.Context, url)
	if err != nil {
		return false, err
	}
	old, err := oldFiles(o.Context, dir)
	if err != nil || !slices.Contains(old, shard) {
		return false, err
	}
	if !slices.Contains(old, folder.UsualIndex) {
		return true, nil
	}
	index, _, err := dir.Read(o.Context, folder.UsualIndex, maxIndex)
	return bytes.Contains(index, []byte(shard)), err
}

func createRemoteShards(url string, set *shardSet, o Options) (_ Sink, err error) {
	s := &remoteShards{shardSet: set}
	if s.dir, err = o.Settings.At(o.Context, url); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(context.WithoutCancel(o.Context))
	s.keep = context.AfterFunc(o.Context, s.cancel)
	o.Context = s.ctx
	for i, name := range s.names {
		u, err := o.createRemote(s.dir, name, i == 0)
		if err != nil {
			return nil, errors.Join(err, s.Abort())
		}
		s.files, s.objects = append(s.files, u), append(s.objects, u)
	}
	if _, err := oldFiles(s.ctx, s.dir); err != nil { // Commit will need that
		return nil, errors.Join(err, s.Abort())
	}
	return s, nil
}

// WriteAt frees the memory of a shard that has had its last byte.
func (s *remoteShards) WriteAt(p []byte, offset int64) (int, error) {
	n, err := s.shardSet.WriteAt(p, offset)
	if i := s.find(offset); n > 0 && err == nil && s.objects[i].spool == nil && offset+int64(n) == s.ends[i] {
		err = s.objects[i].flush()
	}
	return n, err
}

func (s *remoteShards) Abort() error {
	s.keep()
	s.cancel()
	return s.shardSet.Abort()
}

// Commit uploads every byte before any object appears. The old model stays until the new
// index replaces its own, since [ShardNames] has kept their shards apart.
func (s *remoteShards) Commit() error {
	for _, u := range s.objects {
		if err := u.flush(); err != nil {
			return err
		}
	}
	old, err := oldFiles(s.ctx, s.dir)
	if err != nil {
		return err
	}
	if !s.keep() {
		return context.Canceled
	}
	defer time.AfterFunc(switchWait, s.cancel).Stop()
	last := len(s.names) - 1
	if err := parallel.Do(last, atOnce, func(i int) error { return s.objects[i].Commit() }); err != nil {
		return errors.Join(err, s.delete(s.names[:last]))
	}
	if err := s.objects[last].Commit(); err != nil {
		if errors.Is(err, fs.ErrPermission) { // otherwise the index may have arrived, and needs its shards
			err = errors.Join(err, s.delete(s.names[:last]))
		}
		return err
	}
	if err := s.delete(slices.DeleteFunc(old, func(name string) bool { return slices.Contains(s.names, name) })); err != nil {
		return fmt.Errorf("the model is written, but files of the old one remain: %w", err)
	}
	return nil
}

// delete removes the first object, which may be an index, before the others.
func (s *remoteShards) delete(names []string) error {
	if len(names) == 0 {
		return nil
	}
	if err := s.dir.Delete(s.ctx, names[0]); err != nil {
		return err
	}
	return parallel.Do(len(names)-1, atOnce, func(i int) error { return s.dir.Delete(s.ctx, names[1+i]) })
}
