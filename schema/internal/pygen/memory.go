package pygen

import (
	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

const pointerSize = 8

// footprint is the size and alignment of a value in generated Go, on a 64-bit CPU.
// Decoders charge it against their limit on memory, so that they stop where Go does.
type footprint struct{ size, align uint64 }

func (f footprint) plus(g footprint) footprint {
	return footprint{min(f.size+g.size, model.TooLarge), max(f.align, g.align)}
}

func (f footprint) padded() footprint {
	return footprint{(f.size + f.align - 1) / f.align * f.align, f.align}
}

func (g *generator) footprint(t *model.Type) footprint {
	switch {
	case t.IsString() || t.Def.IsUnion():
		return footprint{2 * pointerSize, pointerSize}
	case t.IsArray() || t.IsMap():
		return footprint{3 * pointerSize, pointerSize}
	case t.IsFixedArray():
		elem := g.footprint(t.Elem)
		return footprint{min(elem.size*uint64(t.Length), model.TooLarge), elem.align}
	case t.Kind == descriptor.TypeKindUUID:
		return footprint{t.MinSize, 1}
	case !t.IsRecord():
		return footprint{t.MinSize, min(t.MinSize, pointerSize)}.padded()
	}
	if known, ok := g.memory[t.Def]; ok {
		return known
	}
	sum := footprint{0, 1}
	for _, f := range t.Def.Members {
		switch {
		case t.Def.IsMessage() && isPointed(f.Type):
			sum = sum.plus(footprint{pointerSize, pointerSize})
		case t.Def.IsStruct() || f.Type.IsArray() || f.Type.IsMap():
			sum = sum.plus(g.footprint(f.Type))
		default: // with a bool for its presence
			sum = sum.plus(g.footprint(f.Type).plus(footprint{1, 1}).padded())
		}
	}
	g.memory[t.Def] = sum.padded()
	return sum.padded()
}

// elementSize returns what each element of an array or entry of a map is charged.
func (g *generator) elementSize(t *model.Type) uint64 {
	if t.IsMap() {
		return g.footprint(t.Key).plus(g.footprint(t.Elem)).padded().size
	}
	return g.footprint(t.Elem).size
}

// isLean reports whether a value of t is surely charged less than its bytes add to the default limit.
func isLean(t *model.Type) bool {
	if t.Elem == nil {
		return !t.IsRecord()
	}
	return batchVector(t) != nil || t.Elem.Elem == nil && !t.Elem.IsRecord()
}

// isPointed reports whether Go allocates a message's field of type t on its own.
func isPointed(t *model.Type) bool {
	for t.IsFixedArray() {
		t = t.Elem
	}
	return t.IsRecord()
}
