package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/repo/internal/document"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	// A file gets a new snapshot when it would otherwise be this many patches from one.
	snapshotInterval = 16
	// confirmTime bounds finding out whether a swap that failed has taken effect.
	confirmTime = 30 * time.Second
)

// Publish makes the content of f the current version, and creates the repository if need
// be. The file may be a model in any format, a table, or a folder of partitions. The
// metadata describes the version, and may be nil.
//
// Publish stores a patch from the current version, which it reads from the repository
// unless [WithBase] has it, and a snapshot every few versions. If another publisher comes
// first, Publish starts again from that publisher's version.
//
// It takes [WithBase], [WithTempDir] and [WithWarnings].
func (r *Repository) Publish(ctx context.Context, f *store.File, metadata map[string]string, opts ...Option) (Version, error) {
	for key, value := range metadata {
		if !utf8.ValidString(key) || !utf8.ValidString(value) {
			return Version{}, fmt.Errorf("repo: the metadata entry %q is not UTF-8", key)
		}
	}
	job := publication{Repository: r, config: newConfig(opts), files: split(f), metadata: maps.Clone(metadata)}
	for _, file := range job.files {
		if label, _ := partition.ParseLabel(file.Metadata()); label.Count > len(job.files) {
			return Version{}, fmt.Errorf("%s: it holds %d of a table's %d partitions: publish the table's folder", f.Name(), len(job.files), label.Count)
		}
	}
	if err := r.contend(ctx, func() error { return job.attempt(ctx) }); err != nil {
		return Version{}, err
	}
	if job.unpatched != nil {
		job.warnf("version %d is stored whole, since version %d cannot be read: %v", job.manifest.Number, job.manifest.Parent, job.unpatched)
	}
	return versionOf(job.manifest), nil
}

// PublishTensors is [Repository.Publish] for tensors in memory, which must not change until
// it returns. The repository keeps a copy until the next call or Close, so that a trainer
// does not read each base back.
func (r *Repository) PublishTensors(ctx context.Context, tensors []tensor.Tensor, metadata map[string]string, opts ...Option) (Version, error) {
	for _, t := range tensors {
		if err := t.Validate(); err != nil {
			return Version{}, err
		}
	}
	f, err := inMemory(ctx, modelName, patch.Memory(tensors, nil), nil)
	if err != nil {
		return Version{}, err
	}
	r.mu.Lock()
	if base := r.published; base != nil && base.Retain() {
		defer base.Release()
		opts = append([]Option{WithBase(base)}, opts...)
	}
	r.mu.Unlock()
	v, err := r.Publish(ctx, f, metadata, opts...)
	if err != nil {
		f.Release()
		return Version{}, err
	}
	r.keepPublished(f)
	return v, nil
}

func (r *Repository) keepPublished(f *store.File) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.published != nil {
		r.published.Release()
	}
	r.published = f
}

// modelName is the name of a version's file, unless that is a partition.
const modelName = "model.tbop"

// split returns the partitions of f, or else f alone. It may be nil.
func split(f *store.File) []*store.File {
	if f == nil {
		return nil
	}
	if partitions := f.Partitions(); partitions != nil {
		return partitions
	}
	return []*store.File{f}
}

// nameOf returns the name that a file has in a version.
func nameOf(f *store.File) string {
	if label, _ := partition.ParseLabel(f.Metadata()); label.Count > 0 {
		return partition.FileName(label.Index, label.Count)
	}
	return modelName
}

// A publication is one call of Publish.
type publication struct {
	*Repository
	*config
	files    []*store.File
	metadata map[string]string

	// What the last attempt has written.
	manifest  *document.Manifest
	object    document.Name // of the manifest
	written   []document.Name
	unpatched error // why a file that has a parent has no patch
}

func (j *publication) attempt(ctx context.Context) error {
	p, stamp, err := j.readPointer(ctx)
	if err != nil {
		return err
	}
	if j.manifest != nil && p.Find(j.manifest.Number) == j.object {
		return nil // the swap that seemed to lose was its own second try
	}
	if m := j.manifest; m == nil || m.Number != p.Highest()+1 || m.Parent != p.Current {
		if err := j.write(ctx, p); err != nil {
			j.discard(ctx)
			j.manifest = nil
			if now, _, _ := j.readPointer(ctx); now.Current != 0 && (now.Highest() != p.Highest() || now.Current != p.Current) {
				return fmt.Errorf("%w: %w", folder.ErrConflict, err) // Prune may remove the objects of a publisher who has lost
			}
			return err
		}
	}
	p.Current, p.Manifests = j.manifest.Number, append(slices.Clip(p.Manifests), j.object)
	err = j.swap(ctx, p, stamp)
	if err != nil && !errors.Is(err, folder.ErrConflict) && j.remote { // perhaps only the reply was lost
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), confirmTime)
		defer cancel()
		if p, _, _ := j.readPointer(ctx); p.Find(j.manifest.Number) == j.object {
			return nil
		}
	}
	return err
}

// discard removes the objects of an attempt that has not reached its swap. Whatever
// remains is for Prune.
func (j *publication) discard(ctx context.Context) {
	for _, name := range j.written {
		if j.folder.Delete(ctx, string(name)) != nil {
			return
		}
	}
}

// write stores the objects and the manifest of the version that follows those of p.
func (j *publication) write(ctx context.Context, p document.Pointer) (err error) {
	m := &document.Manifest{Number: p.Highest() + 1, Parent: p.Current, Metadata: j.metadata}
	if j.manifest, j.written, j.unpatched = m, nil, nil; m.Number > document.MaxNumber {
		return fmt.Errorf("%s: %w: every version number has been used", j.name, store.ErrLimit)
	}
	var parent *document.Manifest
	if p.Current != 0 {
		if parent, err = j.readManifest(ctx, p.Find(p.Current)); errors.Is(err, ErrCorrupt) || errors.Is(err, fs.ErrNotExist) {
			j.unpatched = err
		} else if err != nil {
			return err
		}
	}
	bases := j.bases()
	for _, f := range j.files {
		name := nameOf(f)
		entry, err := j.writeFile(ctx, f, parent.File(name), bases[name])
		if err != nil {
			return err
		}
		entry.Name = name
		m.Files = append(m.Files, entry)
	}
	m.Time = time.Now().UTC()
	data, err := m.Encode()
	if err != nil {
		return err
	}
	j.object = j.newName(document.ManifestExt)
	return j.upload(ctx, j.object, func(w folder.Upload) error { _, err := w.Write(data); return err })
}

func (j *publication) newName(ext string) document.Name {
	name := document.NewName(j.manifest.Number, ext)
	j.written = append(j.written, name)
	return name
}

func (j *publication) upload(ctx context.Context, name document.Name, write func(folder.Upload) error) error {
	w, err := j.folder.Create(ctx, string(name))
	if err != nil {
		return err
	}
	defer w.Abort() //nolint:errcheck // the outcome is settled
	if err := write(w); err != nil {
		return err
	}
	return w.Commit()
}

// writeFile stores f, whose parent's entry and local base may be nil.
func (j *publication) writeFile(ctx context.Context, f *store.File, parent *document.File, local *store.File) (entry document.File, err error) {
	entry.Size = sizeOf(f.Tensors())
	var unpatched error
	if parent != nil {
		var step document.Patch
		step, unpatched = j.writePatch(ctx, f, parent, local)
		if unpatched == nil && step.Result == parent.Digest {
			return *parent, nil
		}
		if unpatched == nil {
			entry.Digest, entry.Snapshot, entry.Patches = step.Result, parent.Snapshot, append(slices.Clone(parent.Replay()), step)
			if len(entry.Patches) < snapshotInterval && document.SizeOf(entry.Patches) <= entry.Snapshot.Size/2 {
				return entry, nil
			}
			entry.Patches = []document.Patch{step}
		}
	}
	if entry.Snapshot, err = j.writeSnapshot(ctx, f); err != nil {
		return entry, err
	}
	if entry.Patches != nil && entry.Digest != entry.Snapshot.Digest {
		return entry, fmt.Errorf("%s: it changed while it was being published", f.Name())
	}
	entry.Digest, j.unpatched = entry.Snapshot.Digest, cmp.Or(j.unpatched, unpatched) // f could be read, so any fault was the parent's
	return entry, nil
}

func sizeOf(tensors []store.Info) (size int64) {
	for _, t := range tensors {
		size += t.Size()
	}
	return size
}

// errSame ends the upload of a patch that changes nothing.
var errSame = errors.New("nothing has changed")

// writePatch stores the patch from the parent to f, unless they are equal. Reading all of
// the parent also shows that the new version can be read through it.
func (j *publication) writePatch(ctx context.Context, f *store.File, parent *document.File, local *store.File) (document.Patch, error) {
	rt := new(route)
	defer rt.release()
	if digestOf(local) == store.Digest(parent.Digest) && local.Retain() {
		rt.start = local
	} else if err := j.replay(ctx, parent, rt, j.tempDir); err != nil {
		return document.Patch{}, err
	}
	base, err := rt.source(ctx)
	if err != nil {
		return document.Patch{}, err
	}
	step := document.Patch{Object: j.newName(document.PatchExt), Base: parent.Digest}
	err = j.upload(ctx, step.Object, func(w folder.Upload) error {
		summary, err := patch.Diff(ctx, w, base, patch.File(f))
		if err != nil {
			return err
		}
		if document.Digest(summary.Base) != parent.Digest {
			return j.damaged(parent.Snapshot.Object, errors.New("with its patches, it does not have the digest that the manifest gives"))
		}
		if step.Size, step.Result = summary.Size, document.Digest(summary.Result); step.Result == step.Base {
			return cmp.Or(f.Unchanged(), errSame)
		}
		return f.Unchanged()
	})
	if errors.Is(err, errSame) {
		err = nil
	}
	return step, err
}

// digestOf returns the zero digest for a file that is nil or cannot be read.
func digestOf(f *store.File) (digest store.Digest) {
	if f != nil {
		digest, _ = f.Digest()
	}
	return digest
}

func (j *publication) writeSnapshot(ctx context.Context, f *store.File) (s document.Snapshot, err error) {
	s.Object = j.newName(document.SnapshotExt)
	if !j.remote {
		if err := os.MkdirAll(j.folder.Location(document.Objects), 0o777); err != nil {
			return s, err
		}
	}
	if err := store.Convert(ctx, j.folder.Location(string(s.Object)), f, storeseam.WithSources[store.Option](ctx)); err != nil {
		return s, err
	}
	stored, size, err := j.openSnapshot(ctx, s.Object)
	if err != nil {
		return s, err
	}
	defer stored.Release()
	s.Size, s.Digest = size, document.Digest(digestOf(stored))
	return s, nil
}
