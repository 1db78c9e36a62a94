package patch

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor"
)

// A Target is a tensor in writable memory, or one rank's slice of it. A slice has the
// indices from Start to Start+Shape[Dim] along dimension Dim, and all of the others.
type Target struct {
	tensor.Tensor
	Dim   int
	Start int64
}

// Targets returns whole tensors as targets.
func Targets(tensors []tensor.Tensor) []Target {
	targets := make([]Target, len(tensors))
	for i, t := range tensors {
		targets[i].Tensor = t
	}
	return targets
}

// A placed is a target that has been found in a patch.
type placed struct {
	Target
	part  part
	runs  tensor.Runs // in the whole tensor
	whole bool
	// tied is an earlier target in the same memory, which is patched for both, or nil.
	tied  *placed
	steps []step
}

// place checks the targets against the index.
func (p *Patch) place(targets []Target, slicesAllowed bool) ([]*placed, error) {
	all := make([]*placed, len(targets))
	for i, t := range targets {
		if err := t.Validate(); err != nil {
			return nil, err
		}
		all[i] = &placed{Target: t}
		if err := p.m.locate(all[i], slicesAllowed); err != nil {
			return nil, fmt.Errorf("tensor %q: %w", t.Name, err)
		}
	}
	return all, p.m.tie(all)
}

func (m *manifest) locate(t *placed, slicesAllowed bool) (err error) {
	i, ok := m.byName[t.Name]
	switch {
	case !ok && slices.Contains(m.removed, t.Name):
		return fmt.Errorf("%w: the patch removes it", ErrLayout)
	case !ok:
		return fmt.Errorf("%w: the patch has no such tensor", ErrBase)
	}
	e, old := m.tensors[i], m.bases[i]
	switch {
	case old.DType == 0:
		return fmt.Errorf("%w: the patch adds it", ErrLayout)
	case !m.sameForm(i):
		return fmt.Errorf("%w: it changes from %v%v to %v%v", ErrLayout, old.DType, old.Shape, e.DType, e.Shape)
	case e.Nulls:
		return fmt.Errorf("%w: it has nulls", ErrLayout)
	case m.keysChange(i):
		return fmt.Errorf("%w: its keys change", ErrLayout)
	}
	t.part, t.whole = part{tensor: i}, t.Start == 0 && slices.Equal(t.Shape, e.Shape)
	isSlice := len(t.Shape) == len(e.Shape) && t.Dim >= 0 && t.Dim < len(t.Shape) &&
		t.Shape[t.Dim] <= e.Shape[t.Dim] && slices.Equal(t.Shape, e.Shape.With(t.Dim, t.Shape[t.Dim]))
	switch size := int64(len(t.Data)); {
	case t.DType != e.DType || !t.whole && !isSlice:
		return fmt.Errorf("%w: it is %v%v, and %v%v in the patch", ErrBase, t.DType, t.Shape, e.DType, e.Shape)
	case t.whole:
		t.runs = tensor.Runs{Length: size, Stride: size, Count: 1}
		return nil
	case !slicesAllowed:
		return fmt.Errorf("%w: it has the shape %v, and %v in the patch; if it is a slice, name its version with WithBase", ErrBase, t.Shape, e.Shape)
	}
	t.runs, err = tensor.SliceRuns(e.DType, e.Shape, t.Dim, t.Start, t.Start+t.Shape[t.Dim])
	return err
}

// tie finds the targets that share their memory, which must be changed only once.
func (m *manifest) tie(targets []*placed) error {
	sorted := slices.DeleteFunc(slices.Clone(targets), func(t *placed) bool { return len(t.Data) == 0 })
	slices.SortStableFunc(sorted, func(a, b *placed) int { return cmp.Compare(cast.Addr(a.Data), cast.Addr(b.Data)) })
	var last *placed
	for _, t := range sorted {
		switch {
		case last == nil || cast.Addr(t.Data)-cast.Addr(last.Data) >= uintptr(len(last.Data)):
			last = t
		case cast.Addr(t.Data) != cast.Addr(last.Data) || t.runs != last.runs || t.whole != last.whole:
			return fmt.Errorf("tensors %q and %q %w: their memory overlaps", last.Name, t.Name, ErrLayout)
		case *m.before.of(t.part) != *m.before.of(last.part):
			return fmt.Errorf("%w: tensors %q and %q share their memory, but differ in the base", ErrBase, last.Name, t.Name)
		case *m.after.of(t.part) != *m.after.of(last.part):
			return fmt.Errorf("tensors %q and %q %w: they share their memory, but differ in the result", last.Name, t.Name, ErrLayout)
		default:
			t.tied = last
		}
	}
	return nil
}

// A segment is a range of a target that lies within one chunk of the whole tensor.
type segment struct {
	data     []byte
	inChunk  int
	inTarget int64
}

// segments yields what the target holds of size bytes from start in the whole tensor.
func (t *placed) segments(start int64, size int) iter.Seq[segment] {
	return func(yield func(segment) bool) {
		r, end := t.runs, start+int64(size)
		if r.Size() == 0 {
			return
		}
		for i := max(0, start-r.Offset) / r.Stride; i < r.Count && r.Offset+i*r.Stride < end; i++ {
			run := r.Offset + i*r.Stride
			from, to := max(run, start), min(run+r.Length, end)
			if at := i*r.Length + from - run; from < to && !yield(segment{t.Data[at:][:to-from], int(from - start), at}) {
				return
			}
		}
	}
}
