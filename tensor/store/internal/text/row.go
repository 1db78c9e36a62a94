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
	digits := strings.TrimLeft(unquote(field), "+-−.,\"'(")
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
		if v, rest, ok := cutDecimal(values); ok {
			b, values = binary.LittleEndian.AppendUint32(b, math.Float32bits(v)), rest
			continue
		}
		var field string
		if field, values = cutField(values); field == "" {
			return b, nil
		}
		v, err := strconv.ParseFloat(unquote(field), 32)
		if err != nil {
			return nil, fmt.Errorf("value %d, %.40q, %s", n, field, whyNot(field, err))
		}
		b = binary.LittleEndian.AppendUint32(b, math.Float32bits(float32(v)))
	}
}

var powersOfTen = [...]float64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15}

// cutDecimal takes the usual form of value in one scan: a blank, perhaps a minus,
// and up to 15 digits around a point. Those digits and the power of ten are exact
// as float64s, so their quotient is correctly rounded. Rounding it again to a
// float32 is right too, unless it lies exactly between two.
func cutDecimal(s string) (v float32, rest string, ok bool) {
	if len(s) < 2 || !isBlank(s[0]) {
		return 0, "", false
	}
	i, sign := 1, 1.0
	if s[i] == '-' {
		i, sign = 2, -1
	}
	var whole int64
	digits, beforePoint := 0, -1
	for ; i < len(s); i++ {
		if d := s[i] - '0'; d <= 9 {
			whole, digits = whole*10+int64(d), digits+1
		} else if s[i] == '.' && beforePoint < 0 {
			beforePoint = digits
		} else {
			break
		}
	}
	if digits == 0 || digits >= len(powersOfTen) || beforePoint < 0 || i < len(s) && !isBlank(s[i]) {
		return 0, "", false
	}
	const dropped, half = 1<<29 - 1, 1 << 28 // the bits that a float32 lacks
	exact := float64(whole) / powersOfTen[digits-beforePoint]
	return float32(sign * exact), s[i:], math.Float64bits(exact)&dropped != half
}

func quoted(field string) bool {
	return len(field) > 2 && field[0] == '"' && field[len(field)-1] == '"'
}

// unquote undoes a spreadsheet's quoting, if field has it.
func unquote(field string) string {
	if !quoted(field) {
		return field
	}
	return strings.ReplaceAll(field[1:len(field)-1], `""`, `"`)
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
