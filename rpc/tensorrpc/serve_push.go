package tensorrpc

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func (h handlers) Push(ctx context.Context, stream *rpc.ClientStream[msg.PushRequest]) (*msg.PushResponse, error) {
	if h.config.pushDir == "" {
		return nil, rpc.Errorf(rpc.Unimplemented, "the server accepts no pushes (tensorrpc.WithPush gives it a folder for them)")
	}
	first, err := stream.Receive()
	if ended(err) {
		err = badRequest("the push ended before it named a file")
	}
	if err != nil {
		return nil, err
	}
	u := upload{name: strings.Clone(first.Name.Value), size: first.Size.Value, replace: first.Replace.Value}
	if first.Checksum.Value != targetChecksum(u.name, u.replace) {
		return nil, rpc.Errorf(rpc.DataLoss, "the first message of the push, which names %.300q, fails its checksum", u.name)
	}
	if !isPlainName(u.name) {
		return nil, badRequest(
			"%.300q is not a plain file name: one of up to 255 bytes, with no folder, colon, control character or leading dot", u.name)
	}
	u.path = filepath.Join(h.config.pushDir, u.name)
	var notServed error
	if err = u.admit(h.config.maxPush); err == nil {
		notServed, err = h.save(ctx, &u, stream)
	}
	if err == nil && notServed == nil {
		return &msg.PushResponse{}, nil
	}
	paths := []string{u.path, u.temporary, filepath.Join(h.config.pushDir, manifestName)}
	if c, err := h.acquire(); err == nil {
		defer c.Release()
		paths = append(paths, c.Paths()...)
	}
	if err != nil {
		return nil, withoutFolders(status(err), paths)
	}
	return &msg.PushResponse{NotServed: text(shorten(notServed.Error(), paths))}, nil
}

// An upload is a file that is being pushed.
type upload struct {
	name, path string
	temporary  string // the file's path until it is complete, if it has one
	size       uint64
	replace    bool
}

// isPlainName reports whether name is a visible file directly in a folder, on
// every system.
func isPlainName(name string) bool {
	return filepath.IsLocal(name) && len(name) <= 255 && utf8.ValidString(name) && name[0] != '.' &&
		!strings.ContainsAny(name, `/\:`) && !strings.ContainsFunc(name, unicode.IsControl)
}

// admit refuses what can be refused before any byte is stored.
func (u *upload) admit(limit int64) error {
	if u.size > uint64(limit) {
		return rpc.Errorf(rpc.ResourceExhausted,
			"%s has %d bytes, over the limit of %d (raise it with tensorrpc.WithMaxPushSize on the server)", u.name, u.size, limit)
	}
	switch info, err := os.Lstat(u.path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular(): // writing through a link could leave the folder
		return rpc.Errorf(rpc.PermissionDenied, "%s is on the server, and is not a regular file", u.name)
	case !u.replace:
		return rpc.Errorf(rpc.AlreadyExists, "%s is on the server already (tensorrpc.WithReplace replaces it)", u.name)
	}
	return nil
}

// save receives, verifies and installs an upload.
func (s *Service) save(ctx context.Context, u *upload, stream *rpc.ClientStream[msg.PushRequest]) (notServed, err error) {
	out, err := atomicfile.Create(u.path)
	if err != nil {
		return nil, err
	}
	defer out.Abort() //nolint:errcheck // there is nothing to lose
	u.temporary = out.Name()
	if err := u.receive(out, stream); err != nil {
		return nil, err
	}
	again, err := reopen(out.File, u.name)
	if err != nil {
		return nil, err
	}
	f, err := store.FromFile(again, s.config.openPushed()...)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if err := f.Verify(); err != nil {
		return nil, err
	}
	if err := out.Sync(); err != nil { // the slow part of the commit, before the service is locked
		return nil, err
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return s.install(u, f, func() error {
		f.Close() // Windows renames no open file
		if u.replace {
			return out.Commit()
		}
		return out.CommitNew()
	})
}

func (u *upload) receive(out io.Writer, stream *rpc.ClientStream[msg.PushRequest]) error {
	var got uint64
	for m, err := range stream.All() {
		switch {
		case err != nil:
			return err
		case uint64(len(m.Data)) > u.size-got:
			return badRequest("%s has more than the %d bytes that were announced", u.name, u.size)
		case m.Checksum.Value != xxh3.HashSeed(m.Data, got):
			return rpc.Errorf(rpc.DataLoss, "the %d bytes at offset %d of %s fail their checksum", len(m.Data), got, u.name)
		}
		if _, err := out.Write(m.Data); err != nil {
			return err
		}
		got += uint64(len(m.Data))
	}
	if got < u.size {
		return badRequest("%s ended after %d of its %d bytes", u.name, got, u.size)
	}
	return nil
}
