package dynamic

import (
	"encoding/base64"
	"fmt"
	"reflect"
	"strconv"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
)

// ToJSON returns the record that fills b as JSON.
func (c Codec) ToJSON(b []byte, settings *wire.Decoder) ([]byte, error) {
	v, err := c.Decode(b, settings, func(u Union) any { return u })
	if err != nil {
		return nil, err
	}
	return appendJSON(nil, c.def.Type, v), nil
}

// appendJSON appends the JSON of a decoded value.
func appendJSON(b []byte, t *model.Type, v any) []byte {
	if t.Def.IsEnum() {
		if names := enumNames(t, v); names != "" {
			return appendString(b, names)
		}
	}
	if f, ok := floatOf(v); ok {
		return f.appendJSON(b)
	}
	switch v := v.(type) {
	case Record:
		return appendList(b, "{}", len(v), func(b []byte, i int) []byte { return appendMember(b, t, v[i].Key, v[i].Value) })
	case Union:
		if v.Name == "" {
			return append(appendBase64(fmt.Appendf(b, `{"%d":`, v.Discriminator), v.Value.([]byte)), '}')
		}
		return append(appendMember(append(b, '{'), t, v.Name, v.Value), '}')
	case wire.Map[any, any]:
		return appendMap(b, t, v)
	case string:
		if !utf8.ValidString(v) {
			return append(appendBase64(append(b, `{"`+base64Key+`":`...), []byte(v)), '}')
		}
		return appendString(b, v)
	case bool:
		return strconv.AppendBool(b, v)
	case wire.Timestamp:
		return appendTimestamp(b, v)
	case wire.UUID, wire.Duration:
		return appendString(b, fmt.Sprint(v))
	}
	switch {
	case t.Elem == nil:
		return appendInteger(b, v)
	case t.IsBytes():
		return appendBase64(b, v.([]byte))
	}
	list := reflect.ValueOf(v)
	return appendList(b, "[]", list.Len(), func(b []byte, i int) []byte { return appendJSON(b, t.Elem, list.Index(i).Interface()) })
}

func appendList(b []byte, brackets string, n int, element func(b []byte, i int) []byte) []byte {
	b = append(b, brackets[0])
	for i := range n {
		if i > 0 {
			b = append(b, ',')
		}
		b = element(b, i)
	}
	return append(b, brackets[1])
}

func appendMember(b []byte, t *model.Type, name string, v any) []byte {
	return appendJSON(append(appendString(b, name), ':'), t.Def.Member(name).Type, v)
}

// appendMap writes an object, or an array of pairs if an object could not hold the keys.
func appendMap(b []byte, t *model.Type, entries wire.Map[any, any]) []byte {
	seen := make(map[any]bool, len(entries))
	for _, e := range entries {
		if s, ok := e.Key.(string); seen[e.Key] || ok && !utf8.ValidString(s) {
			return appendList(b, "[]", len(entries), func(b []byte, i int) []byte {
				b = appendJSON(append(b, '['), t.Key, entries[i].Key)
				return append(appendJSON(append(b, ','), t.Elem, entries[i].Value), ']')
			})
		}
		seen[e.Key] = true
	}
	return appendList(b, "{}", len(entries), func(b []byte, i int) []byte {
		return appendJSON(append(appendString(b, fmt.Sprint(entries[i].Key)), ':'), t.Elem, entries[i].Value)
	})
}

func appendTimestamp(b []byte, t wire.Timestamp) []byte {
	if text := model.FormatTimestamp(t); text != "" {
		return appendString(b, text)
	}
	b = appendInteger(append(b, `{"`+secondsKey+`":`...), t.Seconds)
	return fmt.Appendf(b, ",%q:%d,%q:%d}", nanosKey, t.Nanos, offsetKey, t.OffsetMillis)
}

func appendBase64(b, data []byte) []byte {
	return append(base64.StdEncoding.AppendEncode(append(b, '"'), data), '"')
}

// appendString quotes valid UTF-8. Unlike encoding/json it leaves "<" and "&" readable.
func appendString(b []byte, s string) []byte {
	b = append(b, '"')
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			b = append(b, '\\', c)
		case c == '\n':
			b = append(b, `\n`...)
		case c == '\t':
			b = append(b, `\t`...)
		case c < ' ' || c == 0x7F:
			b = fmt.Appendf(b, `\u%04x`, c)
		default:
			b = append(b, c)
		}
	}
	return append(b, '"')
}
