package model

import (
	"fmt"

	"github.com/tensorbop/tensorbop/wire"
)

const (
	// CountSize is the bytes of a length or a count.
	CountSize = 4
	// FrameSize is the fewest bytes of a string, a message or a union: a length, and
	// a NUL, an end marker or a discriminator.
	FrameSize = CountSize + 1
	// TooLarge is where sizes stop growing. No record holds that much.
	TooLarge = wire.MaxRecordSize + 1
)

// Layout is what a type takes on the wire.
type Layout struct {
	// MinSize is the fewest bytes, up to TooLarge. A type for which it is 0 never takes any.
	MinSize uint64
	// Fixed reports whether every value takes MinSize bytes.
	Fixed bool
}

// Run is a stretch of a struct's fields of fixed size, which one bounds check
// covers, and the field of variable size that follows. A struct is a list of runs,
// of which only the last has no Next.
type Run struct {
	Size uint64
	Next *Member
}

// ElemSize returns the fewest bytes of an array's element or a map's entry. Its
// product with a count fits 64 bits.
func (t *Type) ElemSize() uint64 {
	size := t.Elem.MinSize
	if t.Key != nil {
		size += t.Key.MinSize
	}
	return min(size, wire.MaxRecordSize)
}

// measure fills in the layout of t. It fails for a struct of endless size.
func (t *Type) measure() (err error) {
	if t.measured {
		return nil
	}
	if t.measuring {
		return fmt.Errorf("a struct contains itself: %s holds itself in every value", t.Def.FQN)
	}
	t.measuring = true
	switch {
	case t.Def.IsStruct():
		err = t.Def.measureFields()
	case t.IsFixedArray():
		err = t.Elem.measure()
		t.Layout = Layout{min(uint64(t.Length)*t.Elem.MinSize, TooLarge), t.Elem.Fixed}
	case t.IsArray() || t.IsMap():
		t.MinSize = CountSize
	case t.IsString() || t.IsRecord():
		t.MinSize = FrameSize
	default:
		t.Layout = Layout{uint64(Size(t.Kind)), true}
	}
	t.measured = true
	return err
}

func (d *Def) measureFields() error {
	var run Run
	for _, f := range d.Members {
		if err := f.Type.measure(); err != nil {
			return err
		}
		f.Offset, d.Type.MinSize = run.Size, min(d.Type.MinSize+f.Type.MinSize, TooLarge)
		if f.Type.Fixed {
			run.Size = min(run.Size+f.Type.MinSize, TooLarge)
		} else {
			d.Runs, run = append(d.Runs, Run{run.Size, f}), Run{}
		}
	}
	d.Runs = append(d.Runs, run)
	d.Type.Fixed = len(d.Runs) == 1
	return nil
}
