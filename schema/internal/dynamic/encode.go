package dynamic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/codec"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

var errNesting = errors.New("too deep")

// encoder writes values. Since it also takes the values that JSON parses to, it serves both.
type encoder struct {
	out     []byte
	unbox   func(any) (Union, bool)
	nesting int
	path    []string // to the value in error, innermost first
}

// Encode returns the encoding of a value, in which unbox recognizes the unions that are not objects.
func (t *Type) Encode(v any, unbox func(any) (Union, bool)) ([]byte, error) {
	e := &encoder{out: []byte{}, unbox: unbox}
	err := e.value(t, v)
	switch {
	case errors.Is(err, errNesting):
		return nil, nestingError(t.name, -1)
	case err != nil:
		slices.Reverse(e.path)
		return nil, &wire.Error{Field: t.name + strings.Join(e.path, ""), Offset: -1, Err: fmt.Errorf("%w: %w", wire.ErrInvalid, err)}
	case uint64(len(e.out)) > wire.MaxRecordSize:
		return nil, limitError(t.name, -1, "the record takes 4 GiB or more")
	}
	return e.out, nil
}

func (e *encoder) value(t *Type, v any) (err error) {
	if e.nesting++; e.nesting > MaxNesting {
		return errNesting
	}
	switch {
	case t.def == descriptor.DefinitionKindUnion:
		err = e.union(t, v)
	case t.kind == descriptor.TypeKindDefined:
		err = e.record(t, v)
	case t.kind == descriptor.TypeKindMap:
		err = e.entries(t, v)
	case t.elem != nil:
		err = e.array(t, v)
	default:
		err = e.scalar(t, v)
	}
	e.nesting--
	return err
}

func (e *encoder) member(m *member, v any) error {
	err := e.value(m.typ, v)
	if err != nil {
		e.path = append(e.path, "."+m.name)
	}
	return err
}

func (e *encoder) count(n int) { e.out = binary.LittleEndian.AppendUint32(e.out, uint32(n)) }

// frame leaves room for a length, and returns the function that fills it in.
func (e *encoder) frame() func() {
	e.count(0)
	start := len(e.out)
	return func() { binary.LittleEndian.PutUint32(e.out[start-4:], uint32(len(e.out)-start)) }
}

func (e *encoder) record(t *Type, v any) error {
	fields, ok := toRecord(v)
	if !ok {
		return mismatch("an object", v)
	}
	values, given := make([]any, len(t.members)), make([]bool, len(t.members))
	for _, f := range fields {
		i, known := t.byName[f.Key]
		if !known {
			return fmt.Errorf("%s has no field %.64q%s", t.name, f.Key, suggestion(f.Key, t.memberNames()))
		}
		if given[i] {
			return fmt.Errorf("the field %q is given twice", f.Key)
		}
		values[i], given[i] = f.Value, true
	}
	if t.def == descriptor.DefinitionKindMessage {
		return e.message(t, values)
	}
	for i := range t.members {
		if !given[i] {
			return fmt.Errorf("the field %q is missing, and a struct needs all of its fields", t.members[i].name)
		}
		if err := e.member(&t.members[i], values[i]); err != nil {
			return err
		}
	}
	return nil
}

func (e *encoder) message(t *Type, values []any) error {
	defer e.frame()()
	for i, v := range values {
		if m := &t.members[i]; v != nil && !m.deprecated {
			e.out = append(e.out, byte(m.number))
			if err := e.member(m, v); err != nil {
				return err
			}
		}
	}
	e.out = append(e.out, 0)
	return nil
}

func (e *encoder) union(t *Type, v any) error {
	u, ok := e.unbox(v)
	if !ok {
		fields, _ := toRecord(v)
		if len(fields) != 1 {
			return mismatch("an object with one key, the branch's name", v)
		}
		u = Union{Name: fields[0].Key, Value: fields[0].Value}
		if n, err := strconv.ParseUint(u.Name, 10, 8); err == nil {
			u.Name, u.Discriminator = "", byte(n)
		} else if u.Name == "" {
			return errors.New(codec.NoBranch)
		}
	}
	defer e.frame()()
	if u.Name == "" {
		if i, known := t.byNumber[uint64(u.Discriminator)]; known {
			return fmt.Errorf("discriminator %d is the branch %q, which must be given by name", u.Discriminator, t.members[i].name)
		}
		body, err := toBytes(u.Value)
		e.out = append(append(e.out, u.Discriminator), body...)
		return err
	}
	i, known := t.byName[u.Name]
	if !known {
		return fmt.Errorf("%s has no branch %.64q%s", t.name, u.Name, suggestion(u.Name, t.memberNames()))
	}
	e.out = append(e.out, byte(t.members[i].number))
	return e.member(&t.members[i], u.Value)
}

func (e *encoder) array(t *Type, v any) (err error) {
	if _, text := v.(string); text && t.isBytes() {
		if v, err = toBytes(v); err != nil {
			return err
		}
	}
	list := reflect.ValueOf(v)
	if _, object := v.(Record); object || list.Kind() != reflect.Slice && list.Kind() != reflect.Array {
		return mismatch("an array", v)
	}
	if t.kind == descriptor.TypeKindArray {
		e.count(list.Len())
	} else if list.Len() != t.length {
		return fmt.Errorf("expected %d elements, found %d", t.length, list.Len())
	}
	if raw, ok := v.([]byte); ok && t.elem.kind == descriptor.TypeKindByte {
		e.out = append(e.out, raw...)
		return nil
	}
	for i := range list.Len() {
		if err := e.value(t.elem, list.Index(i).Interface()); err != nil {
			e.path = append(e.path, fmt.Sprintf("[%d]", i))
			return err
		}
	}
	return nil
}

func (e *encoder) entries(t *Type, v any) error {
	entries, err := toEntries(v, t.key.kind)
	if err != nil {
		return err
	}
	e.count(len(entries))
	for _, entry := range entries {
		if err = e.value(t.key, entry.Key); err == nil {
			err = e.value(t.elem, entry.Value)
		}
		if err != nil {
			e.path = append(e.path, "["+describe(entry.Key)+"]")
			return err
		}
	}
	return nil
}
