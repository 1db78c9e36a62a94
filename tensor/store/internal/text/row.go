package text

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

// cutField returns the first field of s, which is empty if there is none.
func cutField(s string) (field, rest string) {
	start := 0
	for start < len(s) && isBlank(s[start]) {
		start++
	}
	end := start
	for end < len(s) && !isBlank(s[end]) {
		end++
	}
	return s[start:end], s[end:]
}

func countFields(s string) (n int) {
	for field, rest := cutField(s); field != ""; field, rest = cutField(rest) {
		n++
	}
	return n
}

// numeric reports whether field is meant as a number, well formed or not.
func numeric(field string) bool {
	digits := strings.TrimLeft(field, "+-−.,\"'(")
	return digits != "" && ('0' <= digits[0] && digits[0] <= '9' ||
		strings.EqualFold(digits, "nan") || strings.EqualFold(digits, "inf") || strings.EqualFold(digits, "infinity"))
}

// cutKey splits a row into its key and its values. In a tabbed table a tab ends
// the key. In any other, it runs up to the first later word that is numeric.
func cutKey(line string, tabbed bool) (key, values string) {
	if tabbed {
		if key, values, found := strings.Cut(line, "\t"); found {
			return strings.TrimRight(key, " "), values
		}
	}
	_, values = cutField(line)
	for {
		word, rest := cutField(values)
		if word == "" || numeric(word) {
			return line[:len(line)-len(values)], values
		}
		values = rest
	}
}

// appendValues appends each field of values as a little-endian float32.
func appendValues(b []byte, values string) ([]byte, error) {
	for n := 1; ; n++ {
		var field string
		if field, values = cutField(values); field == "" {
			return b, nil
		}
		v, err := strconv.ParseFloat(field, 32)
		if err != nil {
			return nil, fmt.Errorf("value %d, %.40q, %s", n, field, whyNot(field, err))
		}
		b = binary.LittleEndian.AppendUint32(b, math.Float32bits(float32(v)))
	}
}

func whyNot(field string, err error) string {
	switch {
	case errors.Is(err, strconv.ErrRange):
		return "is too large for a float32"
	case strings.ContainsAny(field, ",;"):
		return "is not a number: write decimals with a point, and separate values with spaces or tabs"
	}
	return "is not a number"
}
