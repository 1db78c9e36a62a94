package text

import (
	"bytes"
	"fmt"
	"iter"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// A KeyColumn is the keys of a text file.
type KeyColumn struct {
	Count     int64
	FirstLine int64
	// Keys reads the file again. An error names its line, and comes last.
	Keys     iter.Seq2[string, error]
	Warnings []string
}

// ReadKeyColumn counts the keys of a file that has one on each line: plainly, or as
// pandas, R or a spreadsheet saves a column, with a title, row numbers and quotes.
// A first line that may be a key too is a title if the file has one line more than
// rows, or if padded is set and it is a usual title.
func ReadKeyColumn(data []byte, path string, rows int64, padded bool) (*KeyColumn, error) {
	ext := strings.ToLower(filepath.Ext(path))
	spreadsheet := ext == ".csv" || ext == ".tsv"
	c := &KeyColumn{FirstLine: 1, Keys: func(yield func(string, error) bool) { ReadKeys(bytes.NewReader(data))(yield) }}
	separator, titled := findRowNumbers(data, spreadsheet)
	if separator != 0 || ext == ".csv" {
		c.Keys = keyCells(data, separator)
	}
	first, allQuoted := "", separator == 0 && ext != ".csv"
	for key, err := range c.Keys {
		if err != nil {
			return nil, err
		}
		if c.Count++; c.Count == 1 {
			first = key
		}
		allQuoted = allQuoted && quoted(key)
	}
	if allQuoted = allQuoted && c.Count > 1; allQuoted {
		first = unquote(first)
	}
	// A usual title is one that no vocabulary starts with.
	usual := keyTitle.MatchString(first) && !strings.ContainsAny(first, "_ .") || spreadsheet && first == "0" && !secondIsNumeric(c.Keys)
	possible := usual || keyTitle.MatchString(first) || first == "x" || first == "V1" || spreadsheet && (first == "0" || !numeric(first))
	switch {
	case titled:
	case c.Count == rows+1 && possible, padded && (usual || first == "x" && (spreadsheet || allQuoted)):
		titled, c.Warnings = true, []string{fmt.Sprintf("line 1: took %.60q as the column's title, not as a key", first)}
	case spreadsheet && (usual || padded && possible):
		c.Warnings = []string{fmt.Sprintf("line 1: took %.60q as the key of row 0: if it is the column's title, remove it", first)}
	}
	if titled {
		c.Count, c.FirstLine = c.Count-1, 2
	}
	all := c.Keys
	c.Keys = func(yield func(string, error) bool) {
		skip := titled
		for key, err := range all {
			if allQuoted {
				key = unquote(key)
			}
			if (!skip || err != nil) && !yield(key, err) {
				return
			}
			skip = false
		}
	}
	return c, nil
}

func secondIsNumeric(keys iter.Seq2[string, error]) bool {
	n := 0
	for key := range keys {
		if n++; n == 2 {
			return numeric(key)
		}
	}
	return false
}

// findRowNumbers returns the separator after the column of row numbers that pandas
// and R put before the keys, or 0 if there is none, and whether there are titles.
func findRowNumbers(data []byte, spreadsheet bool) (separator byte, titled bool) {
	for _, separator := range []byte("\t,; ") {
		in := &records{lines: newLines(bytes.NewReader(data), 2*keyindex.MaxKeySize), separator: separator}
		var rows []sampled
		for len(rows) < sampleRecords && in.next() {
			rows = append(rows, in.sample())
		}
		if len(rows) < 2 || separator == ' ' && !quoted(rows[1].cells[0]) {
			continue
		}
		corner := len(rows[0].cells) == 2 && indexTitle.MatchString(rows[0].cell(0))
		if titled = corner || !isWhole(rows[0].cell(0)); titled {
			rows = rows[1:]
		}
		start, _ := strconv.Atoi(rows[0].cell(0))
		counting := start <= 1 && len(rows) > 1 && (spreadsheet || separator == '\t' || quoted(rows[0].cells[0]))
		for i, s := range rows {
			counting = counting && s.cell(0) == strconv.Itoa(start+i)
		}
		if (corner || counting) && !slices.ContainsFunc(rows, func(s sampled) bool { return len(s.cells) > 2 || !isWhole(s.cell(0)) }) &&
			slices.ContainsFunc(rows, func(s sampled) bool { return len(s.cells) == 2 }) {
			return separator, titled
		}
	}
	return 0, false
}

// keyCells yields each record of a CSV file without its quotes, and without the row
// number before the separator, unless that is 0.
func keyCells(data []byte, separator byte) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		in := &records{lines: newLines(bytes.NewReader(data), 2*keyindex.MaxKeySize), separator: max(separator, 1)}
		for want := 1; in.next(); want = in.number + 1 {
			key := in.record
			if separator != 0 && len(in.cells) > 1 {
				key = key[len(in.cells[0])+1:]
			}
			if key = cellText(key); in.line != want {
				yield("", atLine(want, errBlank))
				return
			}
			if err := checkKey(key); err != nil {
				yield("", atLine(in.line, err))
				return
			}
			if !yield(strings.Clone(key), nil) {
				return
			}
		}
		if err := in.err(errLongKey); err != nil {
			yield("", err)
		}
	}
}
