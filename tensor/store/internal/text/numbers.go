package text

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// numeric reports whether field is meant as a number, well formed or not.
func numeric(field string) bool {
	digits := strings.TrimLeft(unquote(field), "+-−.,\"'([")
	return digits != "" && ('0' <= digits[0] && digits[0] <= '9' ||
		strings.EqualFold(digits, "nan") || strings.EqualFold(digits, "inf") || strings.EqualFold(digits, "infinity"))
}

// isNumber reports whether a cell is a number, with a decimal point or comma.
func isNumber(cell string) bool {
	text := cellText(cell)
	if !numeric(text) || strings.HasSuffix(text, ",") {
		return false
	}
	_, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	return err == nil || errors.Is(err, strconv.ErrRange)
}

func isWhole(cell string) bool {
	digits := strings.TrimPrefix(cellText(cell), "-")
	return digits != "" && strings.Trim(digits, "0123456789") == ""
}

// isFraction reports whether a cell is a number with a decimal mark or an exponent.
func isFraction(cell string) bool { return strings.ContainsAny(cell, ".,eE") && isNumber(cell) }

// isMissing reports whether a cell's text is how pandas, R or a spreadsheet writes no value.
func isMissing(text string) bool { return text == "" || text == "NA" || text == "#N/A" }

// listItems yields the items of a cell that holds a whole vector, as pandas writes
// a column of lists or of arrays: [0.5, 1.5] or [0.5 1.5].
func listItems(cell string) iter.Seq[string] {
	text := cellText(cell)
	decimalCommas := strings.Contains(text, " ") && !strings.Contains(text, ", ") && !strings.HasPrefix(text, "[")
	items := strings.FieldsFuncSeq(strings.Trim(text, "[]{}()"), func(c rune) bool {
		return c == ',' && !decimalCommas || c == ' ' || c == '\n' || c == '\t' || c == '\r'
	})
	return func(yield func(string) bool) {
		for item := range items {
			if strings.HasPrefix(item, "np.float") { // numpy 2 spells its scalars np.float32(0.5)
				item = strings.TrimSuffix(item[strings.IndexByte(item, '(')+1:], ")")
			}
			if !yield(item) {
				return
			}
		}
	}
}

// countNumbers returns how many numbers a cell holds, or 0 if it holds other text.
func countNumbers(cell string) (n int) {
	if isNumber(cell) {
		return 1
	}
	for item := range listItems(cell) {
		if n++; !isNumber(item) && item != "..." { // which numpy prints for what it leaves out
			return 0
		}
	}
	return n
}

// grouped matches a number whose comma may separate thousands as well as decimals.
var grouped = regexp.MustCompile(`^[-+]?[1-9]\d{0,2},\d{3}$`)

// A valueReader parses the values of a table, and notes how they are spelled.
type valueReader struct {
	line int // being read

	pointLine, commaLine int // the first with each decimal mark
	firstComma           string
	commaIsDecimal       bool
	missing              flaws
}

// appendFields appends each field of values as a little-endian float32.
func (r *valueReader) appendFields(b []byte, values string) (_ []byte, err error) {
	for n := 1; ; n++ {
		if values != "" && isBlank(values[0]) {
			if v, rest, ok := cutDecimal(values[1:]); ok {
				r.pointLine = cmp.Or(r.pointLine, r.line)
				b, values = binary.LittleEndian.AppendUint32(b, math.Float32bits(v)), rest
				continue
			}
		}
		var field string
		if field, values = cutField(values); field == "" {
			return b, nil
		}
		if b, err = r.appendValue(b, field, n); err != nil {
			return nil, err
		}
	}
}

// appendValue appends value number n of a row.
func (r *valueReader) appendValue(b []byte, field string, n int) ([]byte, error) {
	v, rest, ok := cutDecimal(field)
	if !ok || rest != "" {
		var err error
		if v, err = r.parse(cellText(field)); err != nil {
			return nil, fmt.Errorf("value %d, %.40q, %s", n, field, whyNot(field, err))
		}
	}
	if r.pointLine == 0 && strings.Contains(field, ".") {
		r.pointLine = r.line
	}
	return binary.LittleEndian.AppendUint32(b, math.Float32bits(v)), nil
}

func (r *valueReader) parse(text string) (float32, error) {
	if isMissing(text) {
		r.missing.add(text, r.line)
		return float32(math.NaN()), nil
	}
	comma := strings.IndexByte(text, ',')
	if comma < 0 || comma == len(text)-1 {
		v, err := strconv.ParseFloat(text, 32)
		return float32(v), err
	}
	v, err := strconv.ParseFloat(text[:comma]+"."+text[comma+1:], 32)
	if err == nil && r.commaLine == 0 {
		r.commaLine, r.firstComma = r.line, strings.Clone(text)
	}
	r.commaIsDecimal = r.commaIsDecimal || err == nil && !grouped.MatchString(text)
	return float32(v), err
}

// checkMarks refuses a table in which a comma may not be a decimal mark.
func (r *valueReader) checkMarks() error {
	const advice = "write decimals with a point, and no separator of thousands"
	switch {
	case r.commaLine != 0 && r.pointLine != 0:
		return atLine(r.commaLine, fmt.Errorf("the value %.40q has a comma, and line %d has a value with a point: %s", r.firstComma, r.pointLine, advice))
	case r.commaLine != 0 && !r.commaIsDecimal:
		return atLine(r.commaLine, fmt.Errorf("the comma in %q may mark decimals or thousands: %s", r.firstComma, advice))
	}
	return nil
}

func whyNot(field string, err error) string {
	switch {
	case errors.Is(err, strconv.ErrRange):
		return "is too large for a float32"
	case field == "...":
		return "is what numpy prints in place of most of a long array: save the vectors with numpy.save, or as lists"
	case strings.ContainsAny(field, ",;"):
		return "is not a number: write numbers without a separator of thousands, and separate all values in the same way"
	}
	return "is not a number"
}

var powersOfTen = [...]float64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15}

// cutDecimal takes the usual form of value in one scan: perhaps a minus, and up to
// 15 digits around a point. Those digits and the power of ten are exact as
// float64s, so their quotient is correctly rounded. Rounding it again to a float32
// is right too, unless it lies exactly between two.
func cutDecimal(s string) (v float32, rest string, ok bool) {
	i, sign := 0, 1.0
	if s != "" && s[0] == '-' {
		i, sign = 1, -1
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
