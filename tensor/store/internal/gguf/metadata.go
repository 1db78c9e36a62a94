package gguf

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// The types of metadata values.
const (
	typeU8 = iota
	typeI8
	typeU16
	typeI16
	typeU32
	typeI32
	typeF32
	typeBool
	typeString
	typeArray
	typeU64
	typeI64
	typeF64
)

const (
	maxNesting = 16
	maxEntries = 1 << 16 // real files have under a hundred
)

var valueSizes = [...]int{
	typeU8: 1, typeI8: 1, typeBool: 1, typeU16: 2, typeI16: 2,
	typeU32: 4, typeI32: 4, typeF32: 4, typeU64: 8, typeI64: 8, typeF64: 8,
}

// readMetadata keeps a string as it is, and any other value as JSON.
func (f *file) readMetadata(entries uint64) error {
	f.Metadata = map[string]string{}
	for i := range entries {
		if i == maxEntries {
			return fmt.Errorf("%w: the metadata has %d entries, more than %d", format.ErrLimit, entries, maxEntries)
		}
		key := string(f.text())
		if f.err != nil {
			return fmt.Errorf("metadata entry number %d: %w", i, f.err)
		}
		var value string
		if kind := f.uint(4); kind == typeString {
			value = string(f.text())
		} else {
			value = string(f.appendJSON(nil, kind, 0))
		}
		if f.err != nil {
			return fmt.Errorf("metadata %.200q: %w", key, f.err)
		}
		if err := f.setMetadata(key, value); err != nil {
			return err
		}
	}
	return nil
}

func (f *file) setMetadata(key, value string) error {
	if !utf8.ValidString(key) || !utf8.ValidString(value) {
		f.warnf("metadata %.200q: replaced bytes that are not UTF-8 with U+FFFD", key)
		key, value = strings.ToValidUTF8(key, "\uFFFD"), strings.ToValidUTF8(value, "\uFFFD")
	}
	switch first, repeated := f.Metadata[key]; {
	case !repeated:
		f.Metadata[key] = value
	case first == value:
	case key == alignmentKey:
		return fmt.Errorf("%s is given twice, as %.40q and %.40q", key, first, value)
	default:
		f.warnf("metadata %.200q appears twice: left out the later value", key)
	}
	return nil
}

func (r *reader) appendJSON(b []byte, kind uint64, depth int) []byte {
	switch kind {
	case typeU8, typeU16, typeU32, typeU64:
		return strconv.AppendUint(b, r.uint(valueSizes[kind]), 10)
	case typeI8, typeI16, typeI32, typeI64:
		unused := 64 - 8*valueSizes[kind]
		return strconv.AppendInt(b, int64(r.uint(valueSizes[kind]))<<unused>>unused, 10)
	case typeF32:
		return appendFloat(b, float64(math.Float32frombits(uint32(r.uint(4)))), 32)
	case typeF64:
		return appendFloat(b, math.Float64frombits(r.uint(8)), 64)
	case typeBool:
		return strconv.AppendBool(b, r.uint(1) != 0)
	case typeString:
		return appendQuoted(b, r.text())
	case typeArray:
		return r.appendArray(b, depth)
	}
	r.fail("unknown value type %d", kind)
	return b
}

func (r *reader) appendArray(b []byte, depth int) []byte {
	if depth == maxNesting {
		r.fail("%w: arrays are nested more than %d deep", format.ErrLimit, maxNesting)
	}
	kind, count := r.uint(4), r.count()
	if count > r.left() {
		r.fail("cut short: an array has %d values, and %d bytes follow", count, r.left())
	}
	b = append(b, '[')
	for i := uint64(0); i < count && r.err == nil; i++ {
		if i > 0 {
			b = append(b, ',')
		}
		b = r.appendJSON(b, kind, depth+1)
	}
	return append(b, ']')
}

// appendFloat quotes NaN and the infinities, for which JSON has no number.
func appendFloat(b []byte, v float64, bits int) []byte {
	if math.IsNaN(v) || math.IsInf(v, 0) {
		return strconv.AppendQuote(b, strconv.FormatFloat(v, 'g', -1, bits))
	}
	return strconv.AppendFloat(b, v, 'g', -1, bits)
}

// appendQuoted leaves bytes that are not UTF-8 for its caller to notice, which
// package json would replace in silence.
func appendQuoted(b, text []byte) []byte {
	b = append(b, '"')
	for _, c := range text {
		switch {
		case c == '"' || c == '\\':
			b = append(b, '\\', c)
		case c < ' ':
			b = fmt.Appendf(b, `\u%04x`, c)
		default:
			b = append(b, c)
		}
	}
	return append(b, '"')
}
