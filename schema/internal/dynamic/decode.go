package dynamic

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/codec"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// valueCost is what a value in an interface is charged, in bytes: the interface, and a slice header behind it.
const valueCost = 40

// decoder reads values. Its methods return the offset after one, or -1 once it holds an error.
type decoder struct {
	codec.State
	limits  wire.Decoder // with MaxMemory and MaxCount filled in
	box     func(Union) any
	data    []byte
	depth   int // the messages and unions that may still be entered
	nesting int
	memory  uint64 // the bytes charged so far
	over    error  // a limit that State does not keep
}

// Decode returns the value of the record that fills b, with each union as box returns it.
// The value shares no memory with b.
func (t *Type) Decode(b []byte, settings *wire.Decoder, box func(Union) any) (any, error) {
	d := &decoder{data: b, box: box}
	if settings != nil {
		d.limits = *settings
	}
	if d.limits.MaxMemory <= 0 { // untyped values are far larger than generated ones
		d.limits.MaxMemory = int(min(64<<20+256*uint64(len(b)), math.MaxInt))
	}
	if d.limits.MaxCount <= 0 {
		d.limits.MaxCount = wire.DefaultMaxCount
	}
	in, depth := d.Begin(b, &d.limits)
	d.depth = depth
	v, at := d.value(t, in, 0, t.name)
	if d.over != nil {
		return nil, d.over
	}
	if err := d.End(t.name, at); err != nil {
		return nil, err
	}
	return v, nil
}

func limitError(place string, at int, format string, args ...any) error {
	return &wire.Error{Field: place, Offset: at, Err: fmt.Errorf("%w: %s", wire.ErrLimit, fmt.Sprintf(format, args...))}
}

func nestingError(place string, at int) error {
	return limitError(place, at, "values nest more than %d deep", MaxNesting)
}

// charge counts n values of the given size against the limits, and reports whether they are within them.
func (d *decoder) charge(n uint64, size int, place string, at int) bool {
	switch d.memory += n * uint64(size); {
	case n > uint64(d.limits.MaxCount):
		d.over = limitError(place, at, "more than %d elements; raise wire.Decoder.MaxCount", d.limits.MaxCount)
	case d.memory > uint64(d.limits.MaxMemory):
		d.over = limitError(place, at, "more than %d bytes of decoded values; raise wire.Decoder.MaxMemory", d.limits.MaxMemory)
	}
	return d.over == nil
}

func (d *decoder) value(t *Type, in codec.Input, at int, place string) (v any, next int) {
	if in.Lacks(at, t.least) {
		return nil, d.Short(place, in, at, t.least)
	}
	if d.nesting++; d.nesting > MaxNesting {
		d.over = nestingError(place, at)
		return nil, -1
	}
	switch {
	case t.def == descriptor.DefinitionKindStruct:
		v, next = d.structure(t, in, at)
	case t.kind == descriptor.TypeKindDefined:
		v, next = d.framed(t, in, at)
	case t.kind == descriptor.TypeKindFixedArray:
		v, next = d.array(t.elem, uint64(t.length), in, at, place)
	case t.kind == descriptor.TypeKindArray:
		v, next = d.array(t.elem, in.Count(at), in, at+4, place)
	case t.kind == descriptor.TypeKindMap:
		v, next = d.entries(t, in.Count(at), in, at+4, place)
	case t.kind == descriptor.TypeKindString:
		v, next = d.text(in, at, place)
	default:
		v, next = scalars[t.kind].one(in, at), at+int(t.least)
		if fault := invalid(v); fault != "" {
			next = d.Invalid(place, at, fault)
		}
	}
	d.nesting--
	return v, next
}

func invalid(v any) string {
	if t, ok := v.(wire.Timestamp); ok && !t.Valid() {
		return codec.BadTimestamp
	}
	if t, ok := v.(wire.Duration); ok && !t.Valid() {
		return codec.BadDuration
	}
	return ""
}

func (d *decoder) text(in codec.Input, at int, place string) (any, int) {
	n := in.Count(at)
	if in.Lacks(at, n+5) {
		return nil, d.Short(place, in, at, n+5)
	}
	end := at + 4 + int(n)
	switch s := in.Text(at+4, int(n)); {
	case in.Uint8(end) != 0:
		return nil, d.Invalid(place, end, codec.NoTerminator)
	case d.limits.CheckUTF8 && !utf8.ValidString(s):
		return nil, d.Invalid(place, at, "a string is not valid UTF-8")
	default:
		return strings.Clone(s), end + 1
	}
}

func (d *decoder) array(elem *Type, n uint64, in codec.Input, at int, place string) (any, int) {
	if in.Lacks(at, n*elem.least) {
		return nil, d.Short(place, in, at, n*elem.least)
	}
	if many := scalars[elem.kind].many; many != nil {
		return many(in, at, int(n)), at + int(n*elem.least)
	}
	if elem.least == 0 && !d.Empties(n, place, at) || !d.charge(n, valueCost, place, at) {
		return nil, -1
	}
	list := make([]any, n)
	for i := 0; i < len(list) && at >= 0; i++ {
		list[i], at = d.value(elem, in, at, place)
	}
	return list, at
}

func (d *decoder) entries(t *Type, n uint64, in codec.Input, at int, place string) (any, int) {
	if need := n * min(t.key.least+t.elem.least, wire.MaxRecordSize); in.Lacks(at, need) {
		return nil, d.Short(place, in, at, need)
	}
	if !d.charge(n, 2*valueCost, place, at) {
		return nil, -1
	}
	entries := make(wire.Map[any, any], n)
	for i := 0; i < len(entries) && at >= 0; i++ {
		if entries[i].Key, at = d.value(t.key, in, at, place); at >= 0 {
			entries[i].Value, at = d.value(t.elem, in, at, place)
		}
	}
	return entries, at
}

// member reads a field or a branch. Its name is charged too, since JSON repeats it.
func (d *decoder) member(m *member, in codec.Input, at int) (any, int) {
	if !d.charge(1, valueCost+16+len(m.name), m.place, at) {
		return nil, -1
	}
	return d.value(m.typ, in, at, m.place)
}

func (d *decoder) structure(t *Type, in codec.Input, at int) (any, int) {
	record := make(Record, 0, min(len(t.members), 16))
	for i := 0; i < len(t.members) && at >= 0; i++ {
		var v any
		v, at = d.member(&t.members[i], in, at)
		record = append(record, wire.Entry[string, any]{Key: t.members[i].name, Value: v})
	}
	return record, at
}

// framed reads a message or a union, neither of which may read past its length.
func (d *decoder) framed(t *Type, in codec.Input, at int) (v any, next int) {
	n := in.Count(at)
	if n == 0 || in.Lacks(at+4, n) || d.depth == 0 || t.def == descriptor.DefinitionKindMessage && in.Unended(at) {
		return nil, d.BadFrame(t.name, in, at, d.depth)
	}
	body := in.Upto(at + 4 + int(n))
	d.depth--
	if t.def == descriptor.DefinitionKindMessage {
		v, next = d.message(t, body, at+4)
	} else {
		v, next = d.union(t, body, at+4)
	}
	d.depth++
	if next < 0 {
		return nil, -1
	}
	return v, body.End()
}

func (d *decoder) message(t *Type, in codec.Input, at int) (any, int) {
	record := Record{}
	for at >= 0 {
		if in.Lacks(at, 1) {
			return nil, d.ShortField(t.name, in, at, 1)
		}
		tag := in.Uint8(at)
		i, known := t.byNumber[uint64(tag)]
		switch {
		case tag == 0:
			return record, at
		case !known:
			return record, d.SkipMessage(t.name, in, at)
		}
		var v any
		if v, at = d.member(&t.members[i], in, at+1); !t.members[i].deprecated {
			record = t.set(record, i, v)
		}
	}
	return nil, -1
}

// set keeps a message's fields in the order of their tags. The last of a repeated tag counts.
func (t *Type) set(record Record, i int, v any) Record {
	at := len(record)
	for at > 0 && t.byName[record[at-1].Key] > i {
		at--
	}
	if at > 0 && record[at-1].Key == t.members[i].name {
		record[at-1].Value = v
		return record
	}
	return slices.Insert(record, at, wire.Entry[string, any]{Key: t.members[i].name, Value: v})
}

func (d *decoder) union(t *Type, in codec.Input, at int) (any, int) {
	u := Union{Discriminator: in.Uint8(at)}
	i, known := t.byNumber[uint64(u.Discriminator)]
	if !known {
		u.Value = slices.Clone(d.data[at+1 : in.End()])
		return d.box(u), in.End()
	}
	u.Name = t.members[i].name
	u.Value, at = d.member(&t.members[i], in, at+1)
	return d.box(u), at
}
