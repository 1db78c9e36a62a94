package text

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

const (
	// The layout is told from this many records, or from those in sampleSize bytes.
	sampleRecords = 64
	sampleSize    = 1 << 20
	// maxPreamble is the most lines of captions and comments above a table.
	maxPreamble = 16
)

// separators are in order of preference, for a sample that several suit equally.
const separators = "\t ;|,"

// A layout says where a table starts, and how its rows are written.
type layout struct {
	separator byte
	firstLine int // of the rows
	warnings  []string

	// headerLine, unless it is 0, gives the numbers of rows and columns.
	headerLine, announcedRows, announcedColumns int

	// width is the number of cells in a row, or 0 for rows as word2vec writes them.
	// The fields below are for rows of cells.
	width      int
	key        int   // the column of the keys, or -1
	values     []int // the columns of the values
	list       bool  // the one column of values has a whole vector in each cell
	valueCount int
	padded     bool // spaces around a cell are only for looks
}

// findLayout looks at the start of a table.
func findLayout(data []byte) *layout {
	l := &layout{firstLine: 1}
	var sample []sampled
	l.separator, sample = chooseSeparator(data)
	if len(sample) == 0 {
		return l
	}
	width := usualWidth(sample)
	above := 0
	for above < min(len(sample)-1, maxPreamble) && isCaption(sample[above], width) {
		above++
	}
	captions, rows := sample[:above], sample[above:]
	var titles *sampled
	switch {
	case l.parseHeader(rows, width):
		l.firstLine, rows = rows[0].line+1, rows[1:]
	case l.startsWithTitles(rows, width):
		titles, rows = &rows[0], rows[1:]
	case above > 0 && wordTitles(captions[above-1], width):
		titles, captions = &captions[above-1], captions[:above-1]
	case above > 0 && len(rows) < 2: // prose with a number in it
		return l
	}
	for _, caption := range captions {
		if !strings.HasPrefix(strings.Trim(caption.text, `"`), "sep=") { // Excel's hint
			l.warnings = append(l.warnings, fmt.Sprintf("line %d: left out %.60q, which is above the table", caption.line, caption.text))
		}
	}
	if len(rows) > 0 {
		l.firstLine = rows[0].line
		l.assignColumns(titles, rows, width)
	}
	return l
}

// chooseSeparator returns the separator that finds the most numbers in a sample.
func chooseSeparator(data []byte) (best byte, bestSample []sampled) {
	head, _ := io.ReadAll(io.LimitReader(Decode(bytes.NewReader(data)), sampleSize))
	if end := bytes.LastIndexAny(head, "\r\n"); len(head) == sampleSize && end > 0 {
		head = head[:end]
	}
	best, most := byte(' '), -1
	for _, separator := range []byte(separators) {
		in := &records{lines: newLines(bytes.NewReader(head), sampleSize), separator: separator}
		var sample []sampled
		for bytes.IndexByte(head, separator) >= 0 && len(sample) < sampleRecords && in.next() {
			sample = append(sample, in.sample())
		}
		if n := numbersIn(sample, separator); n > most && len(sample) > 0 {
			best, bestSample, most = separator, sample, n
		}
	}
	return best, bestSample
}

// numbersIn counts the values that a sample would have with this separator.
func numbersIn(sample []sampled, separator byte) (n int) {
	for _, s := range sample {
		if separator == ' ' && !strings.HasSuffix(s.text, `]"`) {
			_, values := cutKey(s.text, true)
			for _, field := range slices.Backward(fields(values)) {
				if !isNumber(field) {
					break
				}
				n++
			}
			continue
		}
		for _, cell := range s.cells[1:] {
			if len(s.cells) == 2 || isBlank(separator) || strings.Contains(cell, "[") || isNumber(cell) {
				n += countNumbers(cell)
			}
		}
	}
	return n
}

// usualWidth returns the commonest number of cells in the records with numbers.
// The first record counts only if it is alone, since it may be a header.
func usualWidth(sample []sampled) (width int) {
	counts := map[int]int{}
	for _, s := range sample[min(1, len(sample)-1):] {
		if n := len(s.cells); hasNumbers(s) {
			if counts[n]++; counts[n] > counts[width] {
				width = n
			}
		}
	}
	return width
}

func hasNumbers(s sampled) bool {
	return slices.ContainsFunc(s.cells, func(cell string) bool { return countNumbers(cell) > 0 })
}

// isCaption reports whether a record at the top of a file is no row of values, sound
// or damaged: a heading, a comment, or column titles that are words.
func isCaption(s sampled, width int) bool {
	if len(s.cells) == width && slices.ContainsFunc(s.cells[1:], func(cell string) bool { return numeric(cell) || cellText(cell) == "NA" }) {
		return false
	}
	return !hasNumbers(s) || strings.HasPrefix(s.cells[0], "#") && len(s.cells) != width && !slices.ContainsFunc(s.cells, isFraction)
}

// parseHeader takes the first record as the numbers of rows and columns, if it is.
func (l *layout) parseHeader(rows []sampled, width int) bool {
	words := strings.FieldsFunc(rows[0].text, func(c rune) bool { return c == ' ' || c == '\t' || c == rune(l.separator) })
	if len(words) != 2 {
		return false
	}
	count, countErr := strconv.ParseUint(cellText(words[0]), 10, strconv.IntSize-1)
	columns, columnsErr := strconv.ParseUint(cellText(words[1]), 10, strconv.IntSize-1)
	switch {
	case countErr != nil || columnsErr != nil:
		return false
	case len(rows) > 1 && (count == 0 && columns == 1 || len(rows) > 2 && words[0] == `"1"` && words[1] == `"2"`):
		return false // the titles of two columns
	case !isBlank(l.separator) && (int(columns) != width-1 || len(rows[0].cells) == width):
		return false
	}
	l.headerLine, l.announcedRows, l.announcedColumns = rows[0].line, int(count), int(columns)
	return true
}
