package patch

import (
	"cmp"
	"context"
	"io"
	"slices"

	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
)

// Diff writes the patch that turns base into result. A nil base has no tensors.
//
// It reads each source once, on all cores, and holds a few megabytes for each core. The
// same sources give the same bytes. After an error w may have had the start of a patch,
// which every reader refuses.
func Diff(ctx context.Context, w io.Writer, base, result *Source) (*Summary, error) {
	if base == nil {
		base = Memory(nil, nil)
	}
	if err := cmp.Or(base.err, result.err); err != nil {
		return nil, err
	}
	d := &differ{
		m: newManifest(&base.layout, &result.layout), out: frame.NewWriter(w),
		base: base, result: result, baseSums: newSums(&base.layout), elements: make([]int64, len(result.tensors)),
	}
	if err := d.write(ctx); err != nil {
		return nil, err
	}
	summary := d.m.summary()
	for i, n := range d.elements {
		if d.m.sameForm(i) {
			summary.Tensors[i].Elements = n
		}
	}
	return summary, nil
}

type differ struct {
	m            *manifest
	base, result *Source
	baseSums     *sums
	out          *frame.Writer
	writing      line
	elements     []int64
}

func (d *differ) write(ctx context.Context) error {
	index, err := d.m.encodeIndex()
	if err != nil {
		return err
	}
	if err := d.out.Write(frame.IndexKind, index); err != nil {
		return err
	}
	err = run(ctx, workersFor(d.base, d.result), func(yield func(job) bool) {
		for _, p := range d.result.parts() {
			if !d.jobs(p, yield) {
				return
			}
		}
	})
	for set := range d.result.keySets {
		if err == nil {
			err = d.writeKeys(ctx, set)
		}
	}
	if err != nil {
		return err
	}
	if d.m.base, err = d.base.finish(ctx, d.baseSums); err != nil {
		return err
	}
	if d.m.result, err = d.result.finish(ctx, d.m.after); err != nil {
		return err
	}
	err = d.out.Write(frame.End, slices.Concat(d.m.base[:], d.m.result[:]))
	d.m.total = d.out.Size
	return err
}

// A partDiff is the comparison of a part with its old bytes.
type partDiff struct {
	*differ
	part, old     part
	size, oldSize int64
	before, after *summer
}

// jobs yields a job for each chunk of a part, and one for its sums frame.
func (d *differ) jobs(p part, yield func(job) bool) bool {
	c := &partDiff{differ: d, part: p, size: d.result.size(p)}
	old, hasOld := d.base.find(&d.result.layout, p)
	if hasOld {
		c.old, c.oldSize = old, d.base.size(old)
	}
	c.before, c.after = newSummer(d.m.before.of(p), c.oldSize), newSummer(d.m.after.of(p), c.size)
	for i := range chunks(max(c.size, c.oldSize)) {
		if !yield(c.job(i)) {
			return false
		}
	}
	writeTurn := d.writing.join()
	return yield(func(ctx context.Context, _ *worker) error {
		return writeTurn.do(ctx, func() error {
			if hasOld {
				*d.baseSums.of(old) = *d.m.before.of(p)
			}
			return d.out.Write(frame.Sums, slices.Concat(d.m.before.of(p)[:], d.m.after.of(p)[:]))
		})
	})
}

func (c *partDiff) job(i int64) job {
	beforeTurn, afterTurn, writeTurn := c.before.join(), c.after.join(), c.writing.join()
	return func(ctx context.Context, w *worker) (err error) {
		var old, result []byte
		if n := chunkSize(c.oldSize, i); n > 0 {
			old, err = c.base.content.read(ctx, w, c.old, i*chunk.Size, sized(&w.old, n))
		}
		if n := chunkSize(c.size, i); n > 0 && err == nil {
			result, err = c.result.content.read(ctx, w, c.part, i*chunk.Size, sized(&w.result, n))
		}
		if err != nil {
			return err
		}
		// Comparing comes before hashing, which must take turns, so that it fills the cache.
		kind, payload, changed := c.encode(w, i, old, result)
		if err := cmp.Or(c.before.add(ctx, beforeTurn, old), c.after.add(ctx, afterTurn, result)); err != nil {
			return err
		}
		return writeTurn.do(ctx, func() error {
			if payload == nil {
				return nil
			}
			start := c.out.Size
			err := c.out.Write(kind, payload)
			if c.m.sizes[c.part.tensor] += c.out.Size - start; !c.part.nulls {
				c.elements[c.part.tensor] += int64(changed)
			}
			return err
		})
	}
}

func (c *partDiff) encode(w *worker, i int64, old, result []byte) (kind frame.Kind, payload []byte, changed int) {
	if len(result) == 0 {
		return 0, nil, 0
	}
	grows := len(old) < len(result)
	if grows && len(old) > 0 {
		old = fill(sized(&w.old, len(result)), old)
	}
	return w.encoder.Encode(uint32(i), old[:min(len(old), len(result))], result, c.result.width(c.part), grows)
}

func (d *differ) writeKeys(ctx context.Context, set int) (err error) {
	old, result, oldSet := new(keyCursor), d.result.keyCursor(ctx, set), -1
	if name := d.m.keyBases[set]; name != nil {
		oldSet = d.base.tensors[d.base.byName[*name]].keySet
		old = d.base.keyCursor(ctx, oldSet)
	}
	start, before, after := d.out.Size, &d.m.before.keys[set], &d.m.after.keys[set]
	if err := diffKeys(d.out, old, result); err != nil {
		return err
	}
	d.m.sizes[d.m.keySets[set].first] += d.out.Size - start
	if *before, err = old.finish(); err != nil {
		return err
	}
	if *after, err = result.finish(); err != nil {
		return err
	}
	if oldSet >= 0 {
		d.baseSums.keys[oldSet] = *before
	}
	return d.out.Write(frame.Sums, slices.Concat(before[:], after[:]))
}
