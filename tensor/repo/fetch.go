package repo

import (
	"context"
	"errors"
	"io/fs"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// maxFetches bounds how often a fetch starts again because its version was replaced.
const maxFetches = 5

// Checkout returns the version of that number, or for 0 the current one, as [Fetch] does.
func (r *Repository) Checkout(ctx context.Context, number int64, opts ...Option) (*Checkout, error) {
	return fetcher{r, newConfig(opts)}.fetch(ctx, func() (Version, error) {
		m, err := r.find(ctx, number)
		if err != nil {
			return Version{}, err
		}
		return versionOf(m), nil
	})
}

// Fetch returns the origin's current version, which the caller closes. With [WithBase] it
// fetches only the difference from that base, if the origin knows it.
//
// A model is not copied: its files compute their bytes from the snapshot or the base, and
// the patches, as they are read. So ctx must last as long as the files are used, and so must
// the base stay unchanged. Every byte is checked against its object's checksums, and
// [store.File.Verify] also checks the result against the version's digest. A table that has
// patches is written to a temporary file.
//
// It also takes [WithPartitions], [WithTempDir] and [WithWarnings].
func Fetch(ctx context.Context, origin Origin, opts ...Option) (*Checkout, error) {
	return fetcher{origin, newConfig(opts)}.fetch(ctx, func() (Version, error) {
		for v, err := range origin.Watch(ctx) {
			return v, err
		}
		return Version{}, ended(ctx)
	})
}

// ended returns why a Watch has ended.
func ended(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return errors.New("repo: the origin has stopped reporting versions")
}

func (f fetcher) fetch(ctx context.Context, find func() (Version, error)) (c *Checkout, err error) {
	var failed Version
	for attempt := range maxFetches {
		v, findErr := find()
		if findErr != nil {
			return nil, findErr
		}
		if attempt > 0 && v.same(failed) {
			break
		}
		if c, err = f.checkout(ctx, v); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, ErrNoVersion) {
			break
		}
		failed = v
	}
	return c, err
}

func (f fetcher) checkout(ctx context.Context, v Version) (*Checkout, error) {
	v, err := f.choose(v)
	if err != nil {
		return nil, err
	}
	c, bases := &Checkout{Version: v, Files: make([]*store.File, len(v.Files)), owned: true}, f.bases()
	for i, file := range v.Files {
		err := f.reach(ctx, v, file, bases[file.Name], func(rt *route, patched bool) error {
			content, err := onDemand(ctx, f.label(file), rt, f.tempDir)
			if err == nil && patched { // damage in the base must show while there is another way
				if err = content.Verify(); err != nil {
					content.Release()
				}
			}
			if err == nil {
				c.Files[i] = content
			}
			return err
		})
		if err != nil {
			c.Close()
			return nil, err
		}
	}
	return c, nil
}

// label returns what messages call a file that has no path.
func (f fetcher) label(file File) string {
	if r, ok := f.origin.(*Repository); ok && file.Name == modelName {
		return r.name
	}
	return file.Name
}
