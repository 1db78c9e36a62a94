// Package atomicfile writes a file so that its path always holds the old
// content or the new, whole, whenever the process dies or the disk fills.
//
// The content goes to a temporary file in the same folder, which is synced and
// renamed. On Linux that file has no name until it is complete, so a crash
// leaves nothing behind; elsewhere a crash leaves a hidden .tensorbop-*.tmp.
package atomicfile

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
)

var preferUnnamed = true // tests clear it

// A File is a file being written. It can be read and written at any offset. End
// it with Commit or Abort, not Close.
type File struct {
	*os.File
	path   string // as the caller gave it
	target target
	temp   string // the file's present name, if it has one
	kept   bool   // only Commit takes that name away
	ended  atomic.Bool
	failed atomic.Pointer[error] // the first write that failed
}

// Create starts a new version of the file at path.
//
// A symbolic link is followed, and stays a link. A file that is replaced hands
// on its permissions and, if the process may set it, its owner; a new one gets
// 0666 less the umask. A pipe or a device (/dev/stdout, say) cannot be replaced,
// so the content waits in the system's temporary folder and Commit copies it.
//
// A path that leads to a blob of the Hugging Face cache is refused, with an error
// that matches [fs.ErrPermission].
func Create(path string) (*File, error) {
	f := &File{path: path}
	if err := f.create(); err != nil {
		_ = f.Abort()
		return nil, f.fail("create", err)
	}
	return f, nil
}

func (f *File) create() (err error) {
	if f.target, err = resolve(f.path); err != nil {
		return err
	}
	replacing := f.target.old != nil && !f.target.stream
	perm := fs.FileMode(0o666)
	if f.target.old != nil {
		perm = 0o600 // never more open than what it replaces
	}
	if preferUnnamed {
		f.File = openUnnamed(f.target.dir, f.path, perm)
	}
	if f.File == nil {
		temp := f.tempName()
		if f.File, err = os.OpenFile(temp, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm); err != nil {
			return err
		}
		f.temp = temp
	}
	if replacing {
		inherit(f.File, f.target.old)
	}
	return nil
}

func (f *File) tempName() string {
	return f.target.dir + ".tensorbop-" + rand.Text() + ".tmp"
}

// Write is [os.File.Write]. If it fails, so does Commit.
func (f *File) Write(p []byte) (int, error) { return f.wrote(f.File.Write(p)) }

// WriteAt is [os.File.WriteAt]. If it fails, so does Commit.
func (f *File) WriteAt(p []byte, off int64) (int, error) { return f.wrote(f.File.WriteAt(p, off)) }

func (f *File) wrote(n int, err error) (int, error) {
	if err == nil {
		return n, nil
	}
	failure := f.fail("write", err)
	f.failed.CompareAndSwap(nil, &failure)
	return n, failure
}

// Commit syncs the content, puts it at the path and syncs the folder. If it
// fails before the content is in place, the path is untouched and the content is
// dropped. If a sync fails after that, a crash may yet bring the old file back.
func (f *File) Commit() error { return f.commit(true) }

// CommitNew is Commit, but fails with [fs.ErrExist] if the path is taken, even
// by a writer that commits at the same moment.
func (f *File) CommitNew() error { return f.commit(false) }

func (f *File) commit(replace bool) (err error) {
	if f.ended.Swap(true) {
		return f.fail("commit", fs.ErrClosed)
	}
	switch failure := f.failed.Load(); {
	case failure != nil:
		err = *failure
	case !f.target.stream:
		err = f.publish(replace)
	case replace:
		err = f.copyOut()
	default:
		err = fs.ErrExist
	}
	_ = f.discard() // the outcome is settled
	return f.fail("commit", err)
}

func (f *File) publish(replace bool) error {
	if f.kept && f.target.old != nil { // not before, since it may not be writable afterwards
		inherit(f.File, f.target.old)
	}
	if err := f.Sync(); err != nil {
		return err
	}
	final := f.target.dir + f.target.name
	if f.temp == "" {
		err := f.link(final)
		if err == nil {
			return syncDir(f.target.dir)
		}
		if !replace || !errors.Is(err, fs.ErrExist) {
			return err
		}
		// A link cannot replace a file, so this one has a name for an instant.
		f.temp = f.tempName()
		if err := f.link(f.temp); err != nil {
			return err
		}
	}
	if err := f.Close(); err != nil { // Windows renames no open file
		return err
	}
	move := renameNew
	if replace {
		move = rename
	}
	if err := move(f.temp, final); err != nil {
		return err
	}
	return syncDir(f.target.dir)
}

// SyncDir makes the renames in a folder durable.
func SyncDir(dir string) error { return syncDir(dir) }

// link names an unnamed file. Its count of links is part of the file, not of the
// folder, and was 0 at the last sync.
func (f *File) link(path string) error {
	if err := linkUnnamed(f.File, path); err != nil {
		return err
	}
	return f.Sync()
}

// copyOut sends the content to a target that cannot be replaced.
func (f *File) copyOut() error {
	if _, err := f.Seek(0, io.SeekStart); err != nil {
		return err
	}
	out, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = io.Copy(out, f.File)
	return cmp.Or(err, out.Close())
}

// Abort drops the content and leaves the path as it was. After Commit or Abort
// it does nothing, so it can be deferred.
func (f *File) Abort() error {
	if f.ended.Swap(true) {
		return nil
	}
	return f.fail("abort", f.discard())
}

func (f *File) discard() error {
	if f.File != nil {
		f.Close()
	}
	if f.temp == "" || f.kept {
		return nil
	}
	if err := os.Remove(f.temp); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// fail names the caller's path in err, in place of a temporary one.
func (f *File) fail(op string, err error) error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	} else if e, ok := errors.AsType[*os.LinkError](err); ok {
		err = e.Err
	}
	return &fs.PathError{Op: op, Path: f.path, Err: err}
}
