package gogen

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

const (
	countSize   = 4
	frameSize   = countSize + 1 // the least that a string, message or union takes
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

// layout is what follows from a record's fields.
type layout struct {
	measuring, measured bool
	least               int  // the fewest bytes on the wire
	memory              int  // the bytes in Go, on a 64-bit CPU, less padding
	align               int  // likewise
	constant            bool // always takes least bytes
	native              bool // laid out in Go as on the wire

	weighing, weighed bool
	weight            int  // the values that its code handles
	listed            bool // a small message or union that its file has arrays of
	embedded          bool // a small message that is a branch of a small union
	cyclic            bool // a struct that holds itself through arrays or maps
}

// measure fills the first half of d's layout, and checks its sizes.
func (d *def) measure() error {
	if d.measured || !d.isRecord() {
		return nil
	}
	if d.measuring {
		return errors.New("a struct contains itself")
	}
	d.measuring, d.align = true, 1
	if !d.isStruct() {
		d.measured, d.least, d.align = true, frameSize, pointerSize
		d.memory = 2 * pointerSize
		if d.isMessage() {
			d.align, d.memory = 1, 0
			for _, f := range d.fields {
				d.align, d.memory = max(d.align, d.fieldAlign(f)), addSizes(d.memory, d.fieldMemory(f))
			}
		}
		return nil
	}
	d.constant, d.native = true, len(d.fields) > 0
	previous := pointerSize
	for _, f := range d.fields {
		if inner := f.typ.innermost(); inner.def != nil {
			if err := inner.def.measure(); err != nil {
				return err
			}
		}
		d.least, d.memory = addSizes(d.least, f.typ.least()), addSizes(d.memory, d.fieldMemory(f))
		d.align = max(d.align, f.typ.align())
		d.constant = d.constant && f.typ.constant()
		d.native = d.native && f.typ.nativeIn(d.file) && f.typ.align() <= previous
		previous = f.typ.align()
	}
	d.measured, d.native = true, d.native && d.least%d.align == 0
	return nil
}

// addSizes and multiplySize stop at maxValueSize.
func addSizes(a, b int) int        { return int(min(int64(a)+int64(b), maxValueSize)) }
func multiplySize(n, size int) int { return int(min(int64(n)*int64(size), maxValueSize)) }

// checkSizes refuses values too large for Go to hold.
func (d *def) checkSizes() error {
	tooLarge := max(d.least, d.memory) >= maxValueSize
	for _, f := range d.fields {
		for t := f.typ; t != nil; t = t.elem {
			tooLarge = tooLarge || max(t.least(), t.memory()) >= maxValueSize
		}
	}
	if tooLarge {
		return fmt.Errorf("its fixed arrays take %d bytes or more; use arrays without a size", maxValueSize)
	}
	return nil
}

// weigh fills the second half of d's layout. Every cycle of structs has one
// that is met again while being weighed.
func (d *def) weigh() {
	if d.weighed || !d.isStruct() {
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
		if b.inline && b.def.isMessage() && len(d.branches) <= maxListed && len(b.def.fields) <= maxListed/2 {
			b.def.embedded = true
		}
	}
	for _, f := range d.fields {
		for t := f.typ; t != nil; t = t.elem {
			if !t.isArray() || !t.elem.isRecord() {
				continue
			}
			if e := t.elem.def; !e.isStruct() && e.file == d.file && len(e.fields)+len(e.branches) <= maxListed {
				e.listed = true
			}
		}
	}
}

// inlinedIn reports whether the code of f handles the fields of d itself. It
// never does for another file's struct, which may be generated anew on its own.
func (d *def) inlinedIn(f *file) bool {
	return d.isStruct() && d.file == f && !d.cyclic && d.weight <= maxInline
}

// innermost strips fixed arrays from t.
func (t *typ) innermost() *typ {
	for t.isFixedArray() {
		t = t.elem
	}
	return t
}

// least returns the fewest bytes that t takes. Zero means that it never takes any.
func (t *typ) least() int {
	switch {
	case t.scalar != nil:
		return t.scalar.size
	case t.isString():
		return frameSize
	case t.isFixedArray():
		return multiplySize(t.length, t.elem.least())
	case t.def != nil:
		return t.def.least
	}
	return countSize
}

// memory returns the bytes that t takes in Go, which may be far more than on the wire.
func (t *typ) memory() int {
	switch {
	case t.scalar != nil:
		return t.scalar.size
	case t.isString():
		return 2 * pointerSize
	case t.isFixedArray():
		return multiplySize(t.length, t.elem.memory())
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

// constant reports whether t always takes the same number of bytes.
func (t *typ) constant() bool {
	t = t.innermost()
	return t.scalar != nil || t.def != nil && t.def.constant
}

// nativeIn reports whether the code of f may take any bytes of the wire as a t.
func (t *typ) nativeIn(f *file) bool {
	t = t.innermost()
	if t.scalar != nil {
		return !t.isBool() && t.scalar.invalid == ""
	}
	return t.def != nil && t.def.native && t.def.file == f
}

// flatIn reports whether t is constant, and the code of f handles it without a call.
func (t *typ) flatIn(f *file) bool {
	t = t.innermost()
	if t.scalar != nil || t.least() == 0 {
		return true
	}
	return t.constant() && t.def.inlinedIn(f) &&
		!slices.ContainsFunc(t.def.fields, func(x *field) bool { return !x.typ.flatIn(f) })
}

func (d *def) fieldMemory(f *field) int {
	if d.isMessage() && f.typ.presence() == byPointer {
		return pointerSize
	}
	return f.typ.memory()
}

func (d *def) fieldAlign(f *field) int {
	if d.isMessage() && f.typ.presence() != byOpt {
		return pointerSize
	}
	return f.typ.align()
}

// memoryOrder returns d's fields by falling alignment, which leaves no padding
// between them. Empty ones come first, since Go pads one that comes last.
func (d *def) memoryOrder() []*field {
	rank := func(f *field) int {
		if d.isStruct() && f.typ.least() == 0 {
			return 2 * pointerSize
		}
		return d.fieldAlign(f)
	}
	return slices.SortedStableFunc(slices.Values(d.fields), func(a, b *field) int { return cmp.Compare(rank(b), rank(a)) })
}

// batch describes an array of structs that each hold one numeric array among
// fields of constant size.
type batch struct {
	vector *field
	count  int // the offset of the vector's count in its struct
}

func (t *typ) batchIn(f *file) (b batch, ok bool) {
	if !t.isArray() || t.elem.def == nil || !t.elem.def.inlinedIn(f) {
		return b, false
	}
	for _, x := range t.elem.def.fields {
		switch {
		case b.vector == nil && x.typ.isArray() && x.typ.elem.isNumber():
			b.vector = x
		case !x.typ.flatIn(f):
			return b, false
		case b.vector == nil:
			b.count += x.typ.least()
		}
	}
	return b, b.vector != nil
}
