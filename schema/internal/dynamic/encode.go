package dynamic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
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
func (c Codec) Encode(v any, unbox func(any) (Union, bool)) ([]byte, error) {
	e := &encoder{out: []byte{}, unbox: unbox}
	err := e.value(c.def.Type, v)
	switch {
	case errors.Is(err, errNesting):
		return nil, nestingError(c.Name(), -1)
	case err != nil:
		slices.Reverse(e.path)
		return nil, &wire.Error{Field: c.Name() + strings.Join(e.path, ""), Offset: -1, Err: fmt.Errorf("%w: %w", wire.ErrInvalid, err)}
	case uint64(len(e.out)) > wire.MaxRecordSize:
		return nil, limitError(c.Name(), -1, "the record takes 4 GiB or more")
	}
	return e.out, nil
}

func (e *encoder) value(t *model.Type, v any) (err error) {
	if e.nesting++; e.nesting > MaxNesting {
		return errNesting
	}
	switch {
	case t.Def.IsUnion():
		err = e.union(t, v)
	case t.IsRecord():
		err = e.record(t, v)
	case t.IsMap():
		err = e.entries(t, v)
	case t.Elem != nil:
		err = e.array(t, v)
	default:
		err = e.scalar(t, v)
	}
	e.nesting--
	return err
}

func (e *encoder) member(m *model.Member, v any) error {
	err := e.value(m.Type, v)
	if err != nil {
		e.path = append(e.path, "."+m.Name)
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

func (e *encoder) record(t *model.Type, v any) error {
	fields, ok := toRecord(v)
	if !ok {
		return mismatch("an object", v)
	}
	values := make(map[*model.Member]any, len(fields))
	for _, f := range fields {
		m := t.Def.Member(f.Key)
		if m == nil {
			return noMember(t.Def, "field", f.Key)
		}
		if _, given := values[m]; given {
			return fmt.Errorf("the field %q is given twice", f.Key)
		}
		values[m] = f.Value
	}
	if t.Def.IsMessage() {
		return e.message(t, values)
	}
	for _, m := range t.Def.Members {
		v, given := values[m]
		if !given {
			return fmt.Errorf("the field %q is missing, and a struct needs all of its fields", m.Name)
		}
		if err := e.member(m, v); err != nil {
			return err
		}
	}
	return nil
}

func (e *encoder) message(t *model.Type, values map[*model.Member]any) error {
	defer e.frame()()
	for _, m := range t.Def.Members {
		if v := values[m]; v != nil && !m.Deprecated {
			e.out = append(e.out, byte(m.Number))
			if err := e.member(m, v); err != nil {
				return err
			}
		}
	}
	e.out = append(e.out, 0)
	return nil
}

func (e *encoder) union(t *model.Type, v any) error {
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
		if m := t.Def.Numbered(uint64(u.Discriminator)); m != nil {
			return fmt.Errorf("discriminator %d is the branch %q, which must be given by name", u.Discriminator, m.Name)
		}
		body, err := toBytes(u.Value)
		e.out = append(append(e.out, u.Discriminator), body...)
		return err
	}
	m := t.Def.Member(u.Name)
	if m == nil {
		return noMember(t.Def, "branch", u.Name)
	}
	e.out = append(e.out, byte(m.Number))
	return e.member(m, u.Value)
}

func (e *encoder) array(t *model.Type, v any) (err error) {
	if _, text := v.(string); text && t.IsBytes() {
		if v, err = toBytes(v); err != nil {
			return err
		}
	}
	list := reflect.ValueOf(v)
	if _, object := v.(Record); object || list.Kind() != reflect.Slice && list.Kind() != reflect.Array {
		return mismatch("an array", v)
	}
	if t.IsArray() {
		e.count(list.Len())
	} else if list.Len() != t.Length {
		return fmt.Errorf("expected %d elements, found %d", t.Length, list.Len())
	}
	if raw, ok := v.([]byte); ok && t.Elem.Kind == descriptor.TypeKindByte {
		e.out = append(e.out, raw...)
		return nil
	}
	for i := range list.Len() {
		if err := e.value(t.Elem, list.Index(i).Interface()); err != nil {
			e.path = append(e.path, fmt.Sprintf("[%d]", i))
			return err
		}
	}
	return nil
}

func (e *encoder) entries(t *model.Type, v any) error {
	entries, err := toEntries(v, t.Key.Kind)
	if err != nil {
		return err
	}
	e.count(len(entries))
	for _, entry := range entries {
		if err = e.value(t.Key, entry.Key); err == nil {
			err = e.value(t.Elem, entry.Value)
		}
		if err != nil {
			e.path = append(e.path, "["+describe(entry.Key)+"]")
			return err
		}
	}
	return nil
}
