package repo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// An Update is a version that has been fetched, and waits to be applied to the caller's
// tensors. It is valid until the loop's body returns.
type Update struct {
	Version Version

	apply func() ([]patch.Range, error) // nil once used
	done  bool
	err   error
}

// Apply changes the tensors to the update's version, and returns the ranges that it has
// changed. Nothing else may use the tensors meanwhile. Ranges may overlap if the follower
// has missed versions.
//
// If Apply fails, the tensors hold a whole version: the old one, or one that the follower
// had missed, whose ranges it returns. The follower then tries again.
func (u *Update) Apply() (changed []patch.Range, err error) {
	if u.apply == nil {
		return nil, errors.New("repo: the update has been applied, or its turn of the loop is over")
	}
	changed, u.err = u.apply()
	u.apply, u.done = nil, true
	return changed, u.err
}

// InPlace keeps the caller's tensors at the origin's current version, with no second copy
// once they hold a version. It yields an update for each version, and the caller applies it
// when the tensors are idle. An update that is not applied is skipped. Errors are as in
// [Follower.Versions].
//
// The targets may be some of the version's tensors, or one rank's slices of them, and must
// have the version's dtypes and shapes. They may hold anything at first: the first update
// reads all of their bytes, unless [WithBase] gives the file from which they were loaded.
func (f *Follower) InPlace(ctx context.Context, targets []patch.Target) iter.Seq2[*Update, error] {
	return exclusive(f, func(yield func(*Update, error) bool) {
		p := patcher{Follower: f, targets: slices.Clone(targets), held: digestOf(f.base)}
		f.follow(ctx, func(v Version) error {
			if len(v.Files) != 1 {
				return fmt.Errorf("repo: %w: version %d has %d files, and only one can be followed in place", errors.ErrUnsupported, v.Number, len(v.Files))
			}
			u := &Update{Version: v}
			cleanUp, err := p.prepare(ctx, u)
			if err != nil {
				return err
			}
			defer cleanUp()
			more := yield(u, nil)
			if u.apply = nil; u.done && u.err == nil {
				f.setStatus(func(s *Status) { s.Version = v })
			}
			if !more {
				return errStop
			}
			if u.err != nil {
				return seenError{u.err}
			}
			return nil
		}, func(err error) bool { return errors.As(err, new(seenError)) || yield(nil, err) })
	})
}

// A seenError is one that Apply has returned, and that the loop need not yield.
type seenError struct{ error }

func (e seenError) Unwrap() error { return e.error }

// A patcher is one loop over InPlace.
type patcher struct {
	*Follower
	targets []patch.Target
	held    store.Digest // of the version that the targets hold; zero if unknown
}

// prepare fetches what u needs, and returns the function that drops it.
func (p *patcher) prepare(ctx context.Context, u *Update) (cleanUp func(), err error) {
	v, file, rt := u.Version, u.Version.Files[0], new(route)
	if p.held != (store.Digest{}) {
		if err = p.patches(ctx, v, file, p.held, rt); err == nil {
			u.apply = func() ([]patch.Range, error) { return p.applyPatches(ctx, rt) }
			return rt.release, nil
		}
		if rt.release(); !p.needsWhole(v, err) {
			return nil, err
		}
	}
	defer rt.release()
	if err := p.whole(ctx, v, file, rt); err != nil {
		return nil, err
	}
	content, err := rt.source(ctx)
	if err != nil {
		return nil, err
	}
	staged, b, err := stage(ctx, content, p.targets)
	if err != nil {
		return nil, fmt.Errorf("repo: version %d: %w", v.Number, err)
	}
	u.apply = func() ([]patch.Range, error) {
		p.count(nil, false)
		p.held = file.Digest
		return overwrite(p.targets, staged), nil
	}
	return func() { b.Close() }, nil
}

func (p *patcher) applyPatches(ctx context.Context, rt *route) (changed []patch.Range, err error) {
	for _, l := range rt.links {
		ranges, err := l.Apply(ctx, p.targets, patch.WithBase(p.held))
		if err != nil {
			if ctx.Err() == nil { // the same patch would fail again
				p.held = store.Digest{}
			}
			return changed, err
		}
		changed, p.held = append(changed, ranges...), l.result
	}
	p.count(rt, true)
	return changed, nil
}

// stage reads the new bytes of each target into a block, so that no read can fail while the
// targets are being changed.
func stage(ctx context.Context, content *patch.Source, targets []patch.Target) (staged [][]byte, b *block, err error) {
	stored := map[string]store.Info{}
	for _, t := range content.Tensors() {
		stored[t.Name] = t
	}
	var size int64
	runs := make([]tensor.Runs, len(targets))
	for i, t := range targets {
		if runs[i], err = locate(t, stored); err != nil {
			return nil, nil, err
		}
		size += runs[i].Size()
	}
	if b, err = (*pool)(nil).get(size); err != nil {
		return nil, nil, err
	}
	var whole []tensor.Tensor
	rest := b.Bytes()
	for i, t := range targets {
		t.Data, rest = rest[:len(t.Data)], rest[len(t.Data):]
		if staged = append(staged, t.Data); int64(len(t.Data)) == stored[t.Name].Size() {
			whole = append(whole, t.Tensor)
		} else if err == nil {
			err = readRuns(ctx, content, t.Tensor, runs[i])
		}
	}
	if err == nil {
		err = content.ReadInto(ctx, whole)
	}
	if err == nil {
		err = checkTies(targets, staged)
	}
	if err != nil {
		return nil, nil, errors.Join(err, b.Close())
	}
	return staged, b, nil
}

// locate returns where a target's bytes lie in the stored tensor of its name.
func locate(t patch.Target, stored map[string]store.Info) (tensor.Runs, error) {
	info, ok := stored[t.Name]
	if !ok {
		return tensor.Runs{}, fmt.Errorf("%w: %w: %q", patch.ErrLayout, store.ErrNoTensor, t.Name)
	}
	if err := t.Validate(); err != nil {
		return tensor.Runs{}, err
	}
	if t.DType == info.DType && t.Start == 0 && slices.Equal(t.Shape, info.Shape) {
		return tensor.Runs{Length: info.Size(), Stride: info.Size(), Count: 1}, nil
	}
	if t.DType != info.DType || t.Dim < 0 || t.Dim >= min(len(t.Shape), len(info.Shape)) || !slices.Equal(t.Shape, info.Shape.With(t.Dim, t.Shape[t.Dim])) {
		return tensor.Runs{}, fmt.Errorf("%w: tensor %q is %v %v, and its target %v %v", patch.ErrLayout, t.Name, info.DType, info.Shape, t.DType, t.Shape)
	}
	runs, err := tensor.SliceRuns(t.DType, info.Shape, t.Dim, t.Start, t.Start+t.Shape[t.Dim])
	if err != nil {
		return runs, fmt.Errorf("%w: tensor %q: %w", patch.ErrLayout, t.Name, err)
	}
	return runs, nil
}

// readRuns fills a slice of a tensor. It reads short runs together with the gaps between.
func readRuns(ctx context.Context, content *patch.Source, dst tensor.Tensor, runs tensor.Runs) error {
	const batch = 8 << 20
	var buffer []byte
	for done := int64(0); done < runs.Count; {
		some := tensor.Runs{Length: runs.Length, Stride: runs.Stride, Count: min(max(batch/runs.Stride, 1), runs.Count-done)}
		out, offset := dst.Data[done*runs.Length:][:some.Size()], runs.Offset+done*runs.Stride
		in := out
		if some.Count > 1 {
			size := int((some.Count-1)*some.Stride + some.Length)
			buffer = slices.Grow(buffer[:0], size)
			in = buffer[:size]
		}
		if err := content.ReadAt(ctx, dst.Name, in, offset); err != nil {
			return err
		}
		if some.Count > 1 {
			some.Copy(out, in, 0)
		}
		done += some.Count
	}
	return nil
}

// checkTies refuses to give two contents to targets that share their memory.
func checkTies(targets []patch.Target, staged [][]byte) error {
	first := map[*byte]int{}
	for i, t := range targets {
		if len(t.Data) == 0 {
			continue
		}
		if j, tied := first[&t.Data[0]]; !tied {
			first[&t.Data[0]] = i
		} else if !bytes.Equal(staged[i], staged[j]) {
			return fmt.Errorf("%w: the targets %q and %q share their memory, and their tensors differ", patch.ErrLayout, targets[j].Name, t.Name)
		}
	}
	return nil
}

// overwrite copies the staged bytes to the targets, and reports each target whole: the
// caller may have a copy, on a GPU say, that has never been filled.
func overwrite(targets []patch.Target, staged [][]byte) (changed []patch.Range) {
	for i, t := range targets {
		if copy(t.Data, staged[i]) > 0 {
			changed = append(changed, patch.Range{Target: i, Name: t.Name, Size: int64(len(t.Data))})
		}
	}
	return changed
}
