package repo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/tensor/repo/internal/document"
)

// Rollback makes a kept version current, and returns it. The number 0 means the parent
// of the current version. Later versions stay, and Rollback can return to them.
func (r *Repository) Rollback(ctx context.Context, number int64) (v Version, err error) {
	err = r.contend(ctx, func() error {
		p, stamp, err := r.readVersions(ctx)
		if err == nil && number == 0 { // once: a swap that seemed to lose may have won
			number, err = r.versionBefore(ctx, p)
		}
		if err != nil {
			return err
		}
		if p.Find(number) == "" {
			return r.errNoVersion(number)
		}
		m, err := r.readManifest(ctx, p.Find(number))
		if err != nil {
			return err
		}
		if v = versionOf(m); p.Current == number {
			return nil
		}
		p.Current = number
		return r.swap(ctx, p, stamp)
	})
	if err != nil {
		return Version{}, err
	}
	return v, nil
}

func (r *Repository) versionBefore(ctx context.Context, p document.Pointer) (int64, error) {
	m, err := r.readManifest(ctx, p.Find(p.Current))
	if err != nil {
		return 0, fmt.Errorf("%w; name the version to roll back to", err)
	}
	if m.Parent == 0 {
		return 0, fmt.Errorf("%s: %w: none came before version %d", r.name, ErrNoVersion, m.Number)
	}
	return m.Parent, nil
}

// Pruned says what [Repository.Prune] removed.
type Pruned struct {
	Versions, Objects int
	// Size is the sum of the objects' sizes, in bytes.
	Size int64
}

// Prune drops all versions but the newest keep and the current one, and removes the
// objects that those do not need. That includes what failed publishers have left, once a
// version of their number exists. It is safe while others publish and follow. A reader
// who is still fetching a dropped version fails, and a follower then takes the current one.
func (r *Repository) Prune(ctx context.Context, keep int) (pruned Pruned, err error) {
	if keep < 1 {
		return pruned, fmt.Errorf("repo: Prune must keep at least 1 version, not %d", keep)
	}
	var highest int64
	needed := map[document.Name]bool{}
	err = r.contend(ctx, func() error {
		old, stamp, err := r.readVersions(ctx)
		if err != nil {
			return err
		}
		p := old
		oldest := old.Manifests[max(len(old.Manifests)-keep, 0)].Number()
		p.Manifests = slices.DeleteFunc(slices.Clone(old.Manifests), func(n document.Name) bool {
			return n.Number() < oldest && n.Number() != p.Current
		})
		manifests, err := r.readManifests(ctx, p.Manifests)
		if errors.Is(err, fs.ErrNotExist) && r.pruned(ctx, p) {
			return folder.ErrConflict
		}
		if err != nil {
			return fmt.Errorf("nothing was pruned: %w", err)
		}
		clear(needed)
		for i, m := range manifests {
			needed[p.Manifests[i]] = true
			for _, f := range m.Files {
				for _, name := range f.Objects() {
					needed[name] = true
				}
			}
		}
		if highest, pruned.Versions = p.Highest(), len(old.Manifests)-len(p.Manifests); pruned.Versions == 0 {
			return nil
		}
		return r.swap(ctx, p, stamp)
	})
	if err != nil {
		return Pruned{}, err
	}
	return pruned, r.sweep(ctx, highest, needed, &pruned)
}

// sweep removes the objects that are not needed. Those with a higher number than highest
// belong to a publisher who may yet succeed.
func (r *Repository) sweep(ctx context.Context, highest int64, needed map[document.Name]bool, pruned *Pruned) error {
	var unused []folder.Entry // listed first: removing objects may upset a listing's pages
	for entry, err := range r.folder.List(ctx, document.Objects) {
		if err != nil {
			return err
		}
		entry.Name = document.Objects + "/" + entry.Name
		if name := document.Name(entry.Name); !entry.Dir && name.Valid() && name.Number() <= highest && !needed[name] {
			unused = append(unused, entry)
		}
	}
	removed := make([]bool, len(unused))
	var g errgroup.Group
	g.SetLimit(parallelRequests)
	for i, entry := range unused {
		g.Go(func() error {
			err := r.folder.Delete(ctx, entry.Name)
			removed[i] = err == nil
			return err
		})
	}
	err := g.Wait()
	for i, entry := range unused {
		if removed[i] {
			pruned.Objects, pruned.Size = pruned.Objects+1, pruned.Size+entry.Size
		}
	}
	return err
}
