package text

import (
	"slices"
	"strings"
)

// maxQuotedBreaks bounds how many cells of one record may span lines, and so how
// often the record is split again.
const maxQuotedBreaks = 64

// records reads a text as CSV: a record is a line, or several if a quoted cell
// holds line breaks. A separator of ' ' stands for any run of blanks.
type records struct {
	*lines
	separator byte

	// These describe the current record, and change with the next.
	line   int // where it starts
	record string
	cells  []string // with their quotes
}

// next moves to the next record that has a cell with something in it.
func (r *records) next() bool {
	for r.nextFilled() {
		r.line, r.record = r.number, r.raw
		if r.separator == ' ' {
			r.record = r.text
		}
		// A quote that stays open before a last number is a plain character, from a
		// writer that does not quote.
		if r.split() && !isNumber(r.cells[len(r.cells)-1]) {
			r.joinLines()
		}
		if len(withoutEmptyEnd(r.cells)) > 0 {
			return true
		}
	}
	return false
}

// joinLines adds lines to the record until its quotes are closed.
func (r *records) joinLines() {
	joined := []byte(r.record)
	for splits := 0; splits < maxQuotedBreaks && len(joined) <= r.maxLine && r.lines.next(); {
		if joined = append(append(joined, '\n'), r.raw...); strings.Count(r.raw, `"`)%2 == 1 {
			if r.record, splits = string(joined), splits+1; !r.split() {
				return
			}
		}
	}
	r.record = string(joined)
	r.cells = append(r.cells[:0], r.record)
}

// split sets cells, and reports whether a quote is left open.
func (r *records) split() (open bool) {
	separators := string(r.separator)
	if r.separator == ' ' {
		separators = " \t"
	}
	r.cells = r.cells[:0]
	for rest := r.record; ; {
		start, end := len(rest)-len(strings.TrimLeft(rest, " ")), 0
		if r.separator == ' ' {
			rest, start = strings.TrimLeft(rest, " \t"), 0
		}
		if !open && strings.HasPrefix(rest[start:], `"`) {
			size := quotedSize(rest[start:], r.separator)
			open, end = size < 0, start+max(size, 0)
		}
		i := strings.IndexAny(rest[end:], separators)
		if i < 0 {
			r.cells = append(r.cells, rest)
			return open
		}
		r.cells, rest = append(r.cells, rest[:end+i]), rest[end+i+1:]
	}
}

// quotedSize returns the size of the quoted cell at the start of s: 0 if the quotes
// do not enclose a whole cell, and -1 if they are not closed. A quote inside is
// doubled, or follows a backslash, as R's write.table has it.
func quotedSize(s string, separator byte) int {
	size := quotedSizeWith(s, separator, '"')
	if size <= 0 {
		if other := quotedSizeWith(s, separator, '\\'); other > 0 {
			return other
		}
	}
	return size
}

func quotedSizeWith(s string, separator, escape byte) int {
	for i := 1; i < len(s); i++ {
		switch {
		case s[i] == escape && strings.HasPrefix(s[i+1:], `"`):
			i++
		case s[i] == '"':
			after := strings.TrimLeft(s[i+1:], " ")
			if after == "" || after[0] == separator || separator == ' ' && isBlank(s[i+1]) {
				return i + 1
			}
			return 0
		}
	}
	return -1
}

func quoted(field string) bool {
	return len(field) > 2 && field[0] == '"' && field[len(field)-1] == '"'
}

// unquote undoes the quoting of a spreadsheet or of R, if field has it.
func unquote(field string) string {
	if !quoted(field) {
		return field
	}
	inner := field[1 : len(field)-1]
	if strings.Count(inner, `"`) != 2*strings.Count(inner, `""`) {
		return strings.ReplaceAll(inner, `\"`, `"`)
	}
	return strings.ReplaceAll(inner, `""`, `"`)
}

// cellText returns what a cell says, without the spaces and quotes around it.
func cellText(cell string) string {
	if cell = strings.Trim(cell, blanks); cell == `""` {
		return ""
	}
	return unquote(cell)
}

// withoutEmptyEnd drops the empty cells that a spreadsheet puts after a short row.
func withoutEmptyEnd(cells []string) []string {
	for len(cells) > 0 && cellText(cells[len(cells)-1]) == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// A sampled record is a copy of one at the start of a file.
type sampled struct {
	line  int
	text  string
	cells []string // up to the last that is not empty
}

func (r *records) sample() sampled {
	cells := slices.Clone(withoutEmptyEnd(r.cells))
	for i, cell := range cells {
		cells[i] = strings.Clone(cell)
	}
	return sampled{r.line, strings.Clone(r.record), cells}
}

// cell returns the text of a cell, which is empty past the record's end.
func (s sampled) cell(i int) string {
	if i >= len(s.cells) {
		return ""
	}
	return cellText(s.cells[i])
}
