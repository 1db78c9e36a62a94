package dynamic

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// The keys of the objects that stand for what a JSON string cannot say.
const (
	base64Key  = "base64"
	secondsKey = "seconds"
	nanosKey   = "nanos"
	offsetKey  = "offset_ms"
)

func describe(v any) string {
	switch v := v.(type) {
	case nil:
		return "null"
	case string:
		return fmt.Sprintf("%.64q", v)
	case json.Number:
		return fmt.Sprintf("%.64s", v)
	case Record:
		return fmt.Sprintf("an object with %d keys", len(v))
	case []any:
		return "an array"
	case bool, int, int64, uint64, float64, fmt.Stringer:
		return fmt.Sprint(v)
	}
	return fmt.Sprintf("a value of type %T", v)
}

func mismatch(want string, v any) error {
	return fmt.Errorf("expected %s, found %s", want, describe(v))
}

func misfit(v any, kind descriptor.TypeKind) error {
	return fmt.Errorf("%s does not fit %s", describe(v), model.ScalarName(kind))
}

// scalar writes a value of a built-in type or an enum.
func (e *encoder) scalar(t *model.Type, v any) (err error) {
	var bits wire.Uint128 // no fixed-size value is larger
	switch {
	case t.IsString():
		s, err := toString(v)
		e.count(len(s))
		e.out = append(append(e.out, s...), 0)
		return err
	case model.IsFloat(t.Kind):
		var f float
		f, err = toFloat(v, t.Kind)
		bits.Lo = f.bits
	case t.Def.IsEnum():
		if v, err = enumValue(t, v); err == nil {
			bits, err = toInteger(v, t.Kind)
		}
	case model.IsInteger(t.Kind):
		bits, err = toInteger(v, t.Kind)
	default:
		bits, err = otherBits(t.Kind, v)
	}
	end := len(e.out) + int(t.MinSize)
	e.out = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(e.out, bits.Lo), bits.Hi)[:end]
	return err
}

// otherBits returns a bool, a uuid, a timestamp or a duration as the little-endian number that its bytes spell.
func otherBits(kind descriptor.TypeKind, v any) (bits wire.Uint128, err error) {
	if v, err = native(kind, v); err != nil {
		return bits, err
	}
	if fault := invalid(v); fault != "" {
		return bits, errors.New(fault)
	}
	var found descriptor.TypeKind
	switch v := v.(type) {
	case bool:
		if found = descriptor.TypeKindBool; v {
			bits.Lo = 1
		}
	case wire.UUID:
		found, bits = descriptor.TypeKindUUID, wire.Uint128{Lo: binary.LittleEndian.Uint64(v[:]), Hi: binary.LittleEndian.Uint64(v[8:])}
	case wire.Timestamp:
		found, bits = descriptor.TypeKindTimestamp, wire.Uint128{Lo: uint64(v.Seconds), Hi: uint64(v.OffsetMillis)<<32 | uint64(v.Nanos)}
	case wire.Duration:
		found, bits = descriptor.TypeKindDuration, wire.Uint128{Lo: uint64(v.Seconds), Hi: uint64(v.Nanos)}
	}
	if found != kind {
		return bits, mismatch("a "+model.ScalarName(kind), v)
	}
	return bits, nil
}

// native turns the other forms of a uuid, a timestamp or a duration into package wire's.
func native(kind descriptor.TypeKind, v any) (any, error) {
	switch v := v.(type) {
	case time.Time:
		return wire.NewTimestamp(v), nil
	case time.Duration:
		return wire.NewDuration(v), nil
	case string:
		switch kind {
		case descriptor.TypeKindUUID:
			return wire.ParseUUID(v)
		case descriptor.TypeKindTimestamp:
			return model.ParseTimestamp(v)
		case descriptor.TypeKindDuration:
			return model.ParseDuration(v)
		}
	}
	if fields, ok := toRecord(v); ok && kind == descriptor.TypeKindTimestamp {
		return timestampParts(fields)
	}
	return v, nil
}

func timestampParts(fields Record) (t wire.Timestamp, err error) {
	for _, f := range fields {
		var n wire.Uint128
		switch f.Key {
		case secondsKey:
			n, err = toInteger(f.Value, descriptor.TypeKindInt64)
			t.Seconds = int64(n.Lo)
		case nanosKey:
			n, err = toInteger(f.Value, descriptor.TypeKindInt32)
			t.Nanos = int32(n.Lo)
		case offsetKey:
			n, err = toInteger(f.Value, descriptor.TypeKindInt32)
			t.OffsetMillis = int32(n.Lo)
		default:
			err = fmt.Errorf("a timestamp has %s, %s and %s, but no %.64q", secondsKey, nanosKey, offsetKey, f.Key)
		}
		if err != nil {
			break
		}
	}
	return t, err
}

func toString(v any) (string, error) {
	if s, ok := v.(string); ok {
		return s, nil
	}
	if fields, _ := toRecord(v); len(fields) == 1 && fields[0].Key == base64Key {
		b, err := toBytes(fields[0].Value)
		return string(b), err
	}
	return "", mismatch("a string", v)
}

func toBytes(v any) ([]byte, error) {
	switch v := v.(type) {
	case []byte:
		return v, nil
	case string:
		if b, err := base64.StdEncoding.DecodeString(v); err == nil {
			return b, nil
		}
	}
	return nil, mismatch("bytes in padded base64", v)
}

func toRecord(v any) (Record, bool) {
	if m, ok := v.(map[string]any); ok {
		return wire.MapOf(m), true
	}
	record, ok := v.(Record)
	return record, ok
}

// toEntries takes a map as its entries, as an object, or as an array of pairs.
func toEntries(v any, key descriptor.TypeKind) (entries wire.Map[any, any], err error) {
	switch v := v.(type) {
	case wire.Map[any, any]:
		return v, nil
	case []any:
		for _, element := range v {
			pair, _ := element.([]any)
			if len(pair) != 2 {
				return nil, mismatch("a map's entry, [key, value]", element)
			}
			entries = append(entries, wire.Entry[any, any]{Key: pair[0], Value: pair[1]})
		}
		return entries, nil
	}
	fields, ok := toRecord(v)
	if !ok {
		return nil, mismatch("an object", v)
	}
	for _, f := range fields {
		entry := wire.Entry[any, any]{Key: f.Key, Value: f.Value}
		if key == descriptor.TypeKindBool && (f.Key == "true" || f.Key == "false") {
			entry.Key = f.Key == "true"
		}
		entries = append(entries, entry)
	}
	return entries, nil
}
