package repo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/internal/backoff"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/tensor/repo/internal/document"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	// parallelRequests is how many small objects are read or removed at a time.
	parallelRequests = 16
	// cachedManifests spares a version of many files from reading its manifests for each.
	cachedManifests = 64
	// maxSwaps bounds how often one operation may lose the pointer to other writers.
	maxSwaps = 100
)

// A Repository is a folder or a bucket's prefix that holds versions. It is safe for
// concurrent use, and so is the folder or bucket by other processes.
type Repository struct {
	folder folder.Folder
	name   string // for messages: it has no secrets
	remote bool

	mu        sync.Mutex
	pointer   document.Pointer // as last read
	manifests map[document.Name]*document.Manifest
	published *store.File // what PublishTensors published last, or nil
}

// Open returns the repository in a folder, or at s3://bucket/prefix/ in a program that
// imports package tensor/remote/s3. It need not exist before the first version is published.
func Open(ctx context.Context, location string) (*Repository, error) {
	if location == "" {
		return nil, errors.New("repo: the repository's location is empty")
	}
	if info, err := os.Stat(location); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is a file, and a repository is a folder", location)
	}
	f, err := folder.At(ctx, location)
	if err != nil {
		return nil, err
	}
	r := &Repository{folder: f, name: folder.Redact(location), remote: folder.SchemeOf(location) != ""}
	r.manifests = map[document.Name]*document.Manifest{}
	return r, nil
}

// Close frees the copy that [Repository.PublishTensors] keeps.
func (r *Repository) Close() error {
	r.keepPublished(nil)
	return nil
}

// Current returns the current version.
func (r *Repository) Current(ctx context.Context) (Version, error) {
	m, err := r.find(ctx, 0)
	if err != nil {
		return Version{}, err
	}
	return versionOf(m), nil
}

// Versions returns the versions that the repository keeps, oldest first, and the number
// of the current one. If some manifests are damaged, it returns the other versions with
// the error.
func (r *Repository) Versions(ctx context.Context) (versions []Version, current int64, err error) {
	p, _, err := r.readVersions(ctx)
	if err != nil {
		return nil, 0, err
	}
	manifests, err := r.readManifests(ctx, p.Manifests)
	for _, m := range manifests {
		if m != nil {
			versions = append(versions, versionOf(m))
		}
	}
	if errors.Is(err, fs.ErrNotExist) && r.pruned(ctx, p) {
		return r.Versions(ctx)
	}
	return versions, p.Current, err
}

// pruned reports whether the repository has dropped a version that old lists.
func (r *Repository) pruned(ctx context.Context, old document.Pointer) bool {
	p, _, err := r.readPointer(ctx)
	for _, name := range old.Manifests {
		if err == nil && p.Find(name.Number()) != name {
			return true
		}
	}
	return false
}

func versionOf(m *document.Manifest) Version {
	v := Version{Number: m.Number, Parent: m.Parent, Time: m.Time, Metadata: maps.Clone(m.Metadata), Digest: m.Digest()}
	for _, f := range m.Files {
		v.Files = append(v.Files, File{Name: f.Name, Digest: store.Digest(f.Digest), Size: f.Size})
		if f.Snapshot.Object.Number() == m.Number {
			v.SnapshotSize += f.Snapshot.Size
		}
		if n := len(f.Patches); n > 0 && f.Patches[n-1].Object.Number() == m.Number {
			v.PatchSize += f.Patches[n-1].Size
		}
	}
	return v
}

// readPointer returns the pointer and its stamp, which are zero if there is none.
func (r *Repository) readPointer(ctx context.Context) (p document.Pointer, stamp string, err error) {
	data, stamp, err := r.folder.Read(ctx, document.PointerName, document.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return p, "", nil
	}
	if err != nil {
		return p, "", err
	}
	if p, err = document.ParsePointer(data); err != nil {
		return p, "", r.damaged(document.PointerName, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pointer = p
	return p, stamp, nil
}

// readVersions is readPointer for a repository that must exist.
func (r *Repository) readVersions(ctx context.Context) (document.Pointer, string, error) {
	p, stamp, err := r.readPointer(ctx)
	if err == nil && p.Current == 0 {
		err = fmt.Errorf("%s: %w: nothing has been published there", r.name, ErrNoVersion)
	}
	return p, stamp, err
}

// damaged names the object that err is about.
func (r *Repository) damaged(object document.Name, err error) error {
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, store.ErrLimit) {
		return fmt.Errorf("%s: %s: %w", r.name, object, err)
	}
	return fmt.Errorf("%s: %w: %s: %w", r.name, ErrCorrupt, object, err)
}

func (r *Repository) errNoVersion(number int64) error {
	return fmt.Errorf("%s: %w: version %d was never published, or has been pruned", r.name, ErrNoVersion, number)
}

// find returns the manifest of a version, or for 0 that of the current one.
func (r *Repository) find(ctx context.Context, number int64) (*document.Manifest, error) {
	for {
		p, _, err := r.readVersions(ctx)
		if err != nil {
			return nil, err
		}
		name := p.Find(p.Current)
		if number != 0 {
			name = p.Find(number)
		}
		if name == "" {
			return nil, r.errNoVersion(number)
		}
		if m, err := r.readManifest(ctx, name); !errors.Is(err, fs.ErrNotExist) || !r.pruned(ctx, p) {
			return m, err
		}
	}
}

func (r *Repository) readManifest(ctx context.Context, name document.Name) (*document.Manifest, error) {
	r.mu.Lock()
	m := r.manifests[name]
	r.mu.Unlock()
	if m != nil {
		return m, nil
	}
	data, _, err := r.folder.Read(ctx, string(name), document.MaxSize)
	if err != nil {
		return nil, err
	}
	if m, err = document.ParseManifest(name, data); err != nil {
		return nil, r.damaged(name, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.manifests) == cachedManifests {
		clear(r.manifests)
	}
	r.manifests[name] = m
	return m, nil
}

// readManifests returns nil for each manifest that cannot be read, and the first such error.
func (r *Repository) readManifests(ctx context.Context, names []document.Name) ([]*document.Manifest, error) {
	manifests := make([]*document.Manifest, len(names))
	var g errgroup.Group
	g.SetLimit(parallelRequests)
	for i, name := range names {
		g.Go(func() (err error) { manifests[i], err = r.readManifest(ctx, name); return err })
	}
	return manifests, g.Wait()
}

// swap replaces the pointer that has the stamp.
func (r *Repository) swap(ctx context.Context, p document.Pointer, stamp string) error {
	data, err := p.Encode()
	if err == nil {
		_, err = r.folder.Swap(ctx, document.PointerName, data, stamp)
	}
	return err
}

// contend repeats attempt for as long as it loses the pointer to another writer.
func (r *Repository) contend(ctx context.Context, attempt func() error) error {
	for lost := 1; ; lost++ {
		switch err := attempt(); {
		case !errors.Is(err, folder.ErrConflict):
			return err
		case lost == maxSwaps:
			return fmt.Errorf("%s: other writers came first %d times: %w", r.name, lost, err)
		case !backoff.Sleep(ctx, nil, backoff.Delay(lost, 5*time.Millisecond, time.Second)):
			return ctx.Err()
		}
	}
}
