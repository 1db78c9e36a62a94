package dynamic

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/codec"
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
func (c Codec) Decode(b []byte, settings *wire.Decoder, box func(Union) any) (any, error) {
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
	v, at := d.value(c.def.Type, in, 0, c.Name())
	if d.over != nil {
		return nil, d.over
	}
	if err := d.End(c.Name(), at); err != nil {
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

func (d *decoder) value(t *model.Type, in codec.Input, at int, place string) (v any, next int) {
	if in.Lacks(at, t.MinSize) {
		return nil, d.Short(place, in, at, t.MinSize)
	}
	if d.nesting++; d.nesting > MaxNesting {
		d.over = nestingError(place, at)
		return nil, -1
	}
	switch {
	case t.Def.IsStruct():
		v, next = d.structure(t, in, at)
	case t.IsRecord():
		v, next = d.framed(t, in, at)
	case t.IsFixedArray():
		v, next = d.array(t, uint64(t.Length), in, at, place)
	case t.IsArray():
		v, next = d.array(t, in.Count(at), in, at+4, place)
	case t.IsMap():
		v, next = d.entries(t, in.Count(at), in, at+4, place)
	case t.IsString():
		v, next = d.text(in, at, place)
	default:
		v, next = scalars[t.Kind].one(in, at), at+int(t.MinSize)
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

func (d *decoder) array(t *model.Type, n uint64, in codec.Input, at int, place string) (any, int) {
	elem, need := t.Elem, n*t.ElemSize()
	if in.Lacks(at, need) {
		return nil, d.Short(place, in, at, need)
	}
	if many := scalars[elem.Kind].many; many != nil {
		return many(in, at, int(n)), at + int(need)
	}
	if elem.MinSize == 0 && !d.Empties(n, place, at) || !d.charge(n, valueCost, place, at) {
		return nil, -1
	}
	list := make([]any, n)
	for i := 0; i < len(list) && at >= 0; i++ {
		list[i], at = d.value(elem, in, at, place)
	}
	return list, at
}

func (d *decoder) entries(t *model.Type, n uint64, in codec.Input, at int, place string) (any, int) {
	if need := n * t.ElemSize(); in.Lacks(at, need) {
		return nil, d.Short(place, in, at, need)
	}
	if !d.charge(n, 2*valueCost, place, at) {
		return nil, -1
	}
	entries := make(wire.Map[any, any], n)
	for i := 0; i < len(entries) && at >= 0; i++ {
		if entries[i].Key, at = d.value(t.Key, in, at, place); at >= 0 {
			entries[i].Value, at = d.value(t.Elem, in, at, place)
		}
	}
	return entries, at
}

// member reads a field or a branch. Its name is charged too, since JSON repeats it.
func (d *decoder) member(m *model.Member, in codec.Input, at int) (any, int) {
	if !d.charge(1, valueCost+16+len(m.Name), m.Place, at) {
		return nil, -1
	}
	return d.value(m.Type, in, at, m.Place)
}

func (d *decoder) structure(t *model.Type, in codec.Input, at int) (any, int) {
	record := make(Record, 0, min(len(t.Def.Members), 16))
	for i := 0; i < len(t.Def.Members) && at >= 0; i++ {
		var v any
		v, at = d.member(t.Def.Members[i], in, at)
		record = append(record, wire.Entry[string, any]{Key: t.Def.Members[i].Name, Value: v})
	}
	return record, at
}

// framed reads a message or a union, neither of which may read past its length.
func (d *decoder) framed(t *model.Type, in codec.Input, at int) (v any, next int) {
	n := in.Count(at)
	if n == 0 || in.Lacks(at+4, n) || d.depth == 0 || t.Def.IsMessage() && in.Unended(at) {
		return nil, d.BadFrame(t.Def.FQN, in, at, d.depth)
	}
	body := in.Upto(at + 4 + int(n))
	d.depth--
	if t.Def.IsMessage() {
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

func (d *decoder) message(t *model.Type, in codec.Input, at int) (any, int) {
	record := Record{}
	for at >= 0 {
		if in.Lacks(at, 1) {
			return nil, d.ShortField(t.Def.FQN, in, at, 1)
		}
		tag := in.Uint8(at)
		m := t.Def.Numbered(uint64(tag))
		switch {
		case tag == 0:
			return record, at
		case m == nil:
			return record, d.SkipMessage(t.Def.FQN, in, at)
		}
		var v any
		if v, at = d.member(m, in, at+1); !m.Deprecated {
			record = setField(record, t.Def, m, v)
		}
	}
	return nil, -1
}

// setField keeps a message's fields in the order of their tags. The last of a repeated tag counts.
func setField(record Record, message *model.Def, m *model.Member, v any) Record {
	at := len(record)
	for at > 0 && message.Member(record[at-1].Key).Number > m.Number {
		at--
	}
	if at > 0 && record[at-1].Key == m.Name {
		record[at-1].Value = v
		return record
	}
	return slices.Insert(record, at, wire.Entry[string, any]{Key: m.Name, Value: v})
}

func (d *decoder) union(t *model.Type, in codec.Input, at int) (any, int) {
	u := Union{Discriminator: in.Uint8(at)}
	m := t.Def.Numbered(uint64(u.Discriminator))
	if m == nil {
		u.Value = slices.Clone(d.data[at+1 : in.End()])
		return d.box(u), in.End()
	}
	u.Name = m.Name
	u.Value, at = d.member(m, in, at+1)
	return d.box(u), at
}
