package gogen

import (
	"cmp"
	"slices"

	"github.com/tensorbop/tensorbop/schema/internal/model"
)

const (
	countSize   = model.CountSize
	frameSize   = model.FrameSize
	pointerSize = 8

	// maxValueSize keeps every size within an int on all platforms, and a count
	// times a size within 64 bits.
	maxValueSize = 1 << 30
	// maxInline is the most values that a struct may hold for its code to be
	// repeated where it is used, in place of a call.
	maxInline = 24
	// maxListed is the most fields or branches with which a call for each
	// element of an array is worth a second copy of the decoder to avoid.
	maxListed = 8
)

// layout is how a record lies in Go's memory, and where its code is repeated.
type layout struct {
	measured bool
	memory   int  // the bytes in Go, on a 64-bit CPU, less padding
	align    int  // likewise
	native   bool // laid out in Go as on the wire

	weighing, weighed bool
	weight            int  // the values that its code handles
	listed            bool // a small message or union that its file has arrays of
	embedded          bool // a small message that is a branch of a small union
	cyclic            bool // a struct that holds itself through arrays or maps
}

// measureMemory fills the first half of d's layout.
func (d *def) measureMemory() {
	if d.measured || !d.IsRecord() {
		return
	}
	d.measured, d.align, d.native = true, 1, d.IsStruct() && len(d.fields) > 0
	if d.IsUnion() {
		d.align, d.memory = pointerSize, 2*pointerSize
	}
	previous := pointerSize
	for _, f := range d.fields {
		if inner := f.typ.innermost(); inner.def != nil && d.IsStruct() {
			inner.def.measureMemory()
		}
		d.align, d.memory = max(d.align, d.fieldAlign(f)), addSizes(d.memory, d.fieldMemory(f))
		d.native = d.native && f.typ.nativeIn(d.file) && f.typ.align() <= previous
		previous = f.typ.align()
	}
	d.native = d.native && d.typ.least()%d.align == 0
}

// addSizes and multiplySize stop at maxValueSize.
func addSizes(a, b int) int        { return int(min(int64(a)+int64(b), maxValueSize)) }
func multiplySize(n, size int) int { return int(min(int64(n)*int64(size), maxValueSize)) }

// tooLarge reports whether d has values too large for Go to hold.
func (d *def) tooLarge() bool {
	for _, f := range d.fields {
		for t := f.typ; t != nil; t = t.elem {
			if max(t.least(), t.memory()) >= maxValueSize {
				return true
			}
		}
	}
	return d.IsRecord() && max(d.typ.least(), d.memory) >= maxValueSize
}

// weigh fills the second half of d's layout. Every cycle of structs has one
// that is met again while being weighed.
func (d *def) weigh() {
	if d.weighed || !d.IsStruct() {
		return
	}
	if d.weighing {
		d.cyclic = true
		return
	}
	d.weighing = true
	for _, f := range d.fields {
		for t := f.typ; t != nil; t = t.elem {
			d.weight++
			if t.def != nil {
				if t.def.weigh(); t.def.weighed && t.def.inlinedIn(d.file) {
					d.weight += t.def.weight - 1
				}
			}
		}
	}
	d.weighed = true
}

// markCopies marks the records in d whose decoders are repeated there.
func (d *def) markCopies() {
	for _, b := range d.branches {
		if b.Inline && b.typ.def.IsMessage() && len(d.branches) <= maxListed && len(b.typ.def.fields) <= maxListed/2 {
			b.typ.def.embedded = true
		}
	}
	for _, f := range d.fields {
		for t := f.typ; t != nil; t = t.elem {
			if !t.IsArray() || !t.elem.IsRecord() {
				continue
			}
			if e := t.elem.def; !e.IsStruct() && e.file == d.file && len(e.fields)+len(e.branches) <= maxListed {
				e.listed = true
			}
		}
	}
}

// inlinedIn reports whether the code of f handles the fields of d itself. It
// never does for another file's struct, which may be generated anew on its own.
func (d *def) inlinedIn(f *file) bool {
	return d.IsStruct() && d.file == f && !d.cyclic && d.weight <= maxInline
}

// innermost strips fixed arrays from t.
func (t *typ) innermost() *typ {
	for t.IsFixedArray() {
		t = t.elem
	}
	return t
}

// least returns the fewest bytes that t takes, as an int.
func (t *typ) least() int { return int(min(t.MinSize, maxValueSize)) }

// memory returns the bytes that t takes in Go, which may be far more than on the wire.
func (t *typ) memory() int {
	switch {
	case t.scalar != nil:
		return t.least()
	case t.IsString():
		return 2 * pointerSize
	case t.IsFixedArray():
		return multiplySize(t.Length, t.elem.memory())
	case t.def != nil:
		return t.def.memory
	}
	return 3 * pointerSize
}

func (t *typ) align() int {
	switch t = t.innermost(); {
	case t.scalar != nil:
		return t.scalar.align
	case t.def != nil:
		return t.def.align
	}
	return pointerSize
}

// nativeIn reports whether the code of f may take any bytes of the wire as a t.
func (t *typ) nativeIn(f *file) bool {
	t = t.innermost()
	if t.scalar != nil {
		return !t.IsBool() && t.scalar.invalid == ""
	}
	return t.def != nil && t.def.native && t.def.file == f
}

// flatIn reports whether t is constant, and the code of f handles it without a call.
func (t *typ) flatIn(f *file) bool {
	t = t.innermost()
	if t.scalar != nil || t.least() == 0 {
		return true
	}
	return t.Fixed && t.def.inlinedIn(f) &&
		!slices.ContainsFunc(t.def.fields, func(x *member) bool { return !x.typ.flatIn(f) })
}

func (d *def) fieldMemory(f *member) int {
	if d.IsMessage() && f.typ.presence() == byPointer {
		return pointerSize
	}
	return f.typ.memory()
}

func (d *def) fieldAlign(f *member) int {
	if d.IsMessage() && f.typ.presence() != byOpt {
		return pointerSize
	}
	return f.typ.align()
}

// memoryOrder returns d's fields by falling alignment, which leaves no padding
// between them. Empty ones come first, since Go pads one that comes last.
func (d *def) memoryOrder() []*member {
	rank := func(f *member) int {
		if d.IsStruct() && f.typ.least() == 0 {
			return 2 * pointerSize
		}
		return d.fieldAlign(f)
	}
	return slices.SortedStableFunc(slices.Values(d.fields), func(a, b *member) int { return cmp.Compare(rank(b), rank(a)) })
}

// batch describes an array of structs that each hold one numeric array among
// fields of constant size.
type batch struct {
	vector *member
	count  int // the offset of the vector's count in its struct
}

func (t *typ) batchIn(f *file) (b batch, ok bool) {
	if !t.IsArray() || t.elem.def == nil || !t.elem.def.inlinedIn(f) || len(t.elem.def.Runs) != 2 {
		return b, false
	}
	d := t.elem.def
	b = batch{d.fields[d.Runs[0].Next.Number], int(d.Runs[0].Size)}
	return b, b.vector.typ.IsArray() && b.vector.typ.elem.IsNumber() &&
		!slices.ContainsFunc(d.fields, func(x *member) bool { return x != b.vector && !x.typ.flatIn(f) })
}
