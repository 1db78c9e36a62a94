package npy

import (
	"bytes"
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

// keyDescr matches the dtypes of integers, bytes and Unicode strings.
var keyDescr = regexp.MustCompile(`^([<>|=]?)([iu][1248]|[SU][1-9]\d{0,5})$`)

// HoldsIntegers reports whether head is the start of an npy file of integers.
func HoldsIntegers(head []byte, o format.Options) bool {
	h, _, err := readDict(bytes.NewReader(head), int64(len(head)), o)
	return err == nil && keyDescr.MatchString(h.descr) && strings.ContainsAny(h.descr, "iu")
}

// ReadKeys yields each element of an array of integers or strings, as text.
func ReadKeys(data []byte, o format.Options) (count int64, keys iter.Seq2[string, error], err error) {
	h, start, err := readDict(bytes.NewReader(data), int64(len(data)), o)
	if err != nil {
		return 0, nil, err
	}
	match := keyDescr.FindStringSubmatch(h.descr)
	switch {
	case strings.HasSuffix(h.descr, "O"):
		return 0, nil, notTensor("an object array is a Python pickle, which cannot be read safely: save the keys with astype(str)")
	case match == nil:
		return 0, nil, fmt.Errorf("keys are integers or strings, and the array's dtype is %.40q", h.descr)
	}
	if count, err = h.shape.Elements(); err != nil {
		return 0, nil, err
	}
	if !slices.Contains(h.shape, count) {
		return 0, nil, fmt.Errorf("keys are a list, and the array's shape is %v", h.shape)
	}
	bigEndian, kind := match[1] == ">", match[2][0]
	size, _ := strconv.ParseInt(match[2][1:], 10, 64)
	if kind == 'U' {
		size *= 4
	}
	if data = data[start:]; count > int64(len(data))/size {
		return 0, nil, fmt.Errorf("cut short: %d keys take %d bytes each, and %d follow the header", count, size, len(data))
	}
	return count, func(yield func(string, error) bool) {
		for item := range slices.Chunk(data[:count*size], int(size)) {
			if !yield(keyText(item, kind, bigEndian), nil) {
				return
			}
		}
	}, nil
}

// keyText spells an element. numpy pads a string with zeros. What is not valid
// Unicode stays invalid, for the caller to refuse.
func keyText(item []byte, kind byte, bigEndian bool) string {
	switch kind {
	case 'S':
		return strings.TrimRight(string(item), "\x00")
	case 'U':
		var text []byte
		for unit := range slices.Chunk(item, 4) {
			if c := rune(recode.Word(unit, bigEndian)); utf8.ValidRune(c) {
				text = utf8.AppendRune(text, c)
			} else {
				text = append(text, 0xFF)
			}
		}
		return strings.TrimRight(string(text), "\x00")
	case 'i':
		unused := 64 - 8*len(item)
		return strconv.FormatInt(int64(recode.Word(item, bigEndian))<<unused>>unused, 10)
	}
	return strconv.FormatUint(recode.Word(item, bigEndian), 10)
}
