package repo

import (
	"context"
	"errors"
	"io"
	"iter"
	"time"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// The kinds of error, for [errors.Is]. A document over a limit matches [store.ErrLimit],
// and one of a later format [errors.ErrUnsupported].
var (
	// ErrNoVersion reports that nothing has been published, or that no version has a number.
	ErrNoVersion = errors.New("no such version")
	// ErrCorrupt reports a pointer or a manifest that fails a check, or an object that is
	// not what its manifest says. Damage within an object is reported by packages store
	// and patch, with their own errors.
	ErrCorrupt = errors.New("the repository is damaged")
	// ErrUnknownBase reports that an [Origin] has no patches from a base, or that they
	// would be larger than the whole file.
	ErrUnknownBase = errors.New("no patches lead from that base")
)

// A Version describes what was published.
type Version struct {
	// Number counts from 1, and is never used twice in a repository. Parent is the version
	// that was current when this one was published, or 0. Both are 0, as is Time, for a
	// server whose files come from no repository.
	Number, Parent int64
	Time           time.Time
	// Metadata describes the version, as a step's number does. It is not the files' metadata.
	Metadata map[string]string
	// Digest identifies the content of the whole version, even where Files lists only some
	// of its partitions.
	Digest store.Digest
	// Files has one entry for a model, and one for each partition of a table.
	Files []File
	// PatchSize and SnapshotSize are the bytes that publishing the version added to its
	// repository. A server does not report them.
	PatchSize, SnapshotSize int64
}

// A File is one file of a version.
type File struct {
	Name   string
	Digest store.Digest
	// Size is the sum of its tensors' sizes, in bytes.
	Size int64
}

// Size returns the sum of the files' sizes.
func (v Version) Size() (size int64) {
	for _, f := range v.Files {
		size += f.Size
	}
	return size
}

func (v Version) same(other Version) bool {
	if v.Number != other.Number || v.Digest != other.Digest || !v.Time.Equal(other.Time) || len(v.Files) != len(other.Files) {
		return false
	}
	for i := range v.Files {
		if v.Files[i] != other.Files[i] {
			return false
		}
	}
	return true
}

// An Origin is where a [Follower] gets its versions: a [*Repository], or a client of
// package tensorrpc.
type Origin interface {
	// Watch yields the current version, and then each version that becomes current, until
	// ctx ends. It may skip versions. After an error it keeps trying, and yields the current
	// version again when it succeeds. While there is no version, the error is [ErrNoVersion].
	Watch(ctx context.Context) iter.Seq2[Version, error]
	// Patches yields the patches that lead from the content with the digest base to a file
	// of v, oldest first. Each reader is valid until the next. An error comes last.
	//
	// The zero digest asks for the whole file, as one patch whose base has no tensors. A
	// Repository answers that with [ErrUnknownBase], since followers read its snapshots.
	Patches(ctx context.Context, v Version, file File, base store.Digest) iter.Seq2[io.Reader, error]
}

// A Checkout is a version with its content.
type Checkout struct {
	Version Version
	// Files has the content of each of Version.Files. To use one after the checkout has
	// ended, call its [store.File.Retain].
	Files []*store.File

	owned bool // Close releases the files
}

// Close releases the files. For a checkout from [Follower.Versions] it does nothing.
func (c *Checkout) Close() error {
	if c.owned {
		c.owned = false
		release(c.Files)
	}
	return nil
}

// asReference turns an open file into a reference, which Release ends. This package
// holds every file so, whoever opened it.
func asReference(f *store.File, err error) (*store.File, error) {
	if err != nil {
		return nil, err
	}
	f.Retain()
	return f, f.Close()
}

func release(files []*store.File) {
	for _, f := range files {
		if f != nil {
			f.Release()
		}
	}
}
