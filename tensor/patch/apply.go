package patch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// decodedBudget is how much of what the checks decoded is kept for the changes. The rest
// is decoded again.
const decodedBudget = 64 << 20

// A Range is bytes of a target that a patch may have changed.
type Range struct {
	// Target is the target's position in the call, and Name its name.
	Target int
	Name   string
	// Offset and Size count bytes of the target's Data.
	Offset, Size int64
}

// An Option adjusts [Patch.Apply].
type Option func(*config)

type config struct {
	base      *store.Digest
	noHashing bool
	gap       int64
}

// WithBase names the version that the targets hold: the digest of what they were loaded
// from, or the result of the last patch applied. Slices need it, since a slice cannot be
// checked against the sum of a whole tensor.
func WithBase(digest store.Digest) Option { return func(c *config) { c.base = &digest } }

// WithoutHashing checks whole tensors as slices are checked, so that they are not read in
// full. It needs [WithBase]. Damage to a few values in memory then goes unnoticed.
func WithoutHashing() Option { return func(c *config) { c.noHashing = true } }

// WithMergeGap joins changed ranges that are at most this many bytes apart. The default,
// 4096, suits copies to a device, each of which costs as much as some kilobytes.
func WithMergeGap(bytes int64) Option { return func(c *config) { c.gap = max(bytes, 0) } }

// Apply changes targets in place, on all cores, and returns the ranges that changed, in the
// order of the targets and then of their bytes. The targets may be any of the patch's
// tensors. Targets with the same memory, such as tied weights, are changed once, and their
// ranges are given for each. Nothing else may use the targets during the call.
//
// It makes every check first, so that after an error nothing has changed. It checks a whole
// tensor by hashing its old and its new bytes. It checks a slice by the digest given to
// [WithBase], and by the samples of old values that the patch holds. Once the changes
// begin, the context no longer stops them.
//
// So that no read can fail halfway, it holds in memory what it needs of a patch that came
// from [Open]. For a patch too large for that, map its file and use [Parse].
func (p *Patch) Apply(ctx context.Context, targets []Target, opts ...Option) ([]Range, error) {
	a := &applier{patch: p, config: config{gap: 4096}}
	for _, opt := range opts {
		opt(&a.config)
	}
	if a.base != nil {
		if err := p.checkBase(*a.base); err != nil {
			return nil, err
		}
	} else if a.noHashing {
		return nil, errors.New("patch: WithoutHashing needs WithBase")
	}
	all, err := p.place(targets, a.base != nil)
	if err != nil {
		return nil, err
	}
	// Large tensors go first, because one core hashes a whole tensor.
	own := slices.DeleteFunc(slices.Clone(all), func(t *placed) bool { return t.tied != nil })
	slices.SortStableFunc(own, func(x, y *placed) int { return cmp.Compare(len(y.Data), len(x.Data)) })
	var checks, changes []job
	for _, t := range own {
		a.plan(t)
		hashed := t.whole && !a.noHashing
		if hashed {
			checks = append(checks, func(ctx context.Context, w *worker) error { return a.checkSums(ctx, w, t) })
		}
		for i := range t.steps {
			s := &t.steps[i]
			if !hashed {
				checks = append(checks, func(_ context.Context, w *worker) error { return a.checkSamples(w, t, s) })
			}
			changes = append(changes, func(_ context.Context, w *worker) error { return a.change(w, t, s) })
		}
	}
	if err := run(ctx, workersFor(), slices.Values(checks)); err != nil {
		return nil, err
	}
	if err := run(context.WithoutCancel(ctx), workersFor(), slices.Values(changes)); err != nil {
		return nil, fmt.Errorf("patch: memory changed under the call, and the targets may be partly patched: %w", err)
	}
	return a.ranges(all), nil
}

type applier struct {
	config
	patch *Patch
	kept  atomic.Int64 // of decodedBudget
}

// A step is the change of one chunk in one target.
type step struct {
	edit
	size    int
	payload []byte
	decoded *chunk.Chunk // or nil
	changed [][2]int64   // starts and ends in the target
}

// plan sets a target's steps.
func (a *applier) plan(t *placed) {
	total := a.patch.m.size(t.part)
	for _, e := range a.patch.edits[t.part] {
		size := chunkSize(total, e.chunk)
		for range t.segments(e.chunk*chunk.Size, size) {
			t.steps = append(t.steps, step{edit: e, size: size})
			break
		}
	}
}

// load reads and decodes a step's frame, and keeps what its change needs.
func (a *applier) load(w *worker, t *placed, s *step) (c *chunk.Chunk, err error) {
	if s.payload, err = a.patch.in.Payload(s.Ref, new([]byte)); err != nil {
		return nil, err
	}
	if c, err = a.patch.decodePayload(w, t.part, s.edit, s.payload); err != nil {
		return nil, err
	}
	if a.kept.Add(int64(c.Memory())) <= decodedBudget {
		s.decoded = c
		w.decoder.Keep()
	}
	return c, nil
}

// probe faults if b is read-only, as a mapped file is, so that such a fault comes before any change.
func probe(b []byte) { rewrite(b, b[0]) }

//go:noinline
func rewrite(b []byte, first byte) { b[0] = first }

// checkSums hashes a whole tensor as it is, and as it will be.
func (a *applier) checkSums(ctx context.Context, w *worker, t *placed) error {
	var before, after xxh3.Hasher
	steps := t.steps
	for i := range chunks(int64(len(t.Data))) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		data := t.Data[i*chunk.Size:][:chunkSize(int64(len(t.Data)), i)]
		vm.Prefault(data)
		var c *chunk.Chunk
		if len(steps) > 0 && steps[0].chunk == i {
			var err error
			if c, err = a.load(w, t, &steps[0]); err != nil {
				return err
			}
			steps = steps[1:]
			probe(data)
		}
		const pieceSize = 16 << 10 // and its copy stay in the first-level cache
		for at := 0; at < len(data); at += pieceSize {
			piece := data[at:min(at+pieceSize, len(data))]
			if _, _ = before.Write(piece); c != nil {
				piece = fill(sized(&w.result, len(piece)), piece)
				c.Apply(piece, at)
			}
			_, _ = after.Write(piece)
		}
	}
	m := &a.patch.m
	switch held := before.Sum128().Bytes(); {
	case held != *m.before.of(t.part) && held == *m.after.of(t.part):
		return fmt.Errorf("%w: tensor %q has been patched already", ErrBase, t.Name)
	case held != *m.before.of(t.part):
		return fmt.Errorf("%w: tensor %q holds other values than the patch was made from", ErrBase, t.Name)
	case after.Sum128().Bytes() != *m.after.of(t.part):
		return fmt.Errorf("%w: it would not give tensor %q the sum that it names", ErrCorrupt, t.Name)
	}
	return nil
}

func (a *applier) checkSamples(w *worker, t *placed, s *step) error {
	c, err := a.load(w, t, s)
	if err != nil {
		return err
	}
	for seg := range t.segments(s.chunk*chunk.Size, s.size) {
		if seg.inChunk%c.Width != 0 || len(seg.data)%c.Width != 0 {
			return fmt.Errorf("tensor %q %w: the slice splits the patch's elements of %d bytes", t.Name, ErrLayout, c.Width)
		}
		if !c.Matches(seg.data, seg.inChunk) {
			return fmt.Errorf("%w: tensor %q holds other values than the patch was made from", ErrBase, t.Name)
		}
		probe(seg.data)
	}
	return nil
}

func (a *applier) change(w *worker, t *placed, s *step) (err error) {
	c := s.decoded
	if c != nil {
		defer c.Release()
	} else if c, err = a.patch.decodePayload(w, t.part, s.edit, s.payload); err != nil {
		return err
	}
	for seg := range t.segments(s.chunk*chunk.Size, s.size) {
		c.Apply(seg.data, seg.inChunk)
		c.Changes(seg.inChunk, len(seg.data), int(min(a.gap, chunk.Size)), func(start, end int) {
			s.changed = a.merge(s.changed, [2]int64{seg.inTarget + int64(start), seg.inTarget + int64(end)})
		})
	}
	return nil
}

// merge appends a span, or extends the last one if that is near enough.
func (a *applier) merge(spans [][2]int64, next [2]int64) [][2]int64 {
	if n := len(spans); n > 0 && next[0]-spans[n-1][1] <= a.gap {
		spans[n-1][1] = next[1]
		return spans
	}
	return append(spans, next)
}

func (a *applier) ranges(targets []*placed) (ranges []Range) {
	var spans [][2]int64
	for i, t := range targets {
		spans = spans[:0]
		for _, s := range cmp.Or(t.tied, t).steps {
			for _, span := range s.changed {
				spans = a.merge(spans, span)
			}
		}
		for _, span := range spans {
			ranges = append(ranges, Range{i, t.Name, span[0], span[1] - span[0]})
		}
	}
	return ranges
}
