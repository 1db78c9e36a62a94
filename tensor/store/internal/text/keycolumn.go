package text

import (
	"bytes"
	"cmp"
	"fmt"
	"iter"
	"math"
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
	l, warnings := findKeyCell(data, spreadsheet)
	cells, titled := l.separator != 0 || ext == ".csv", l.titled
	if c.Warnings = warnings; cells {
		c.Keys = keyCells(data, l)
	}
	first, allQuoted := "", !cells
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
		titled, c.Warnings = true, append(warnings, fmt.Sprintf("line 1: took %.60q as the column's title, not as a key", first))
	case spreadsheet && (usual || padded && possible):
		c.Warnings = append(warnings, fmt.Sprintf("line 1: took %.60q as the key of row 0: if it is the column's title, remove it", first))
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
	for key, err := range keys {
		if n++; n == 2 {
			return err == nil && numeric(key)
		}
	}
	return false
}

// A keyLayout says which cell of a record holds the key.
type keyLayout struct {
	separator byte // 0 if the whole record is the key
	column    int
	titled    bool
}

// findKeyCell recognizes the column of row numbers that pandas and R put before the
// keys and, in a spreadsheet's file, other columns beside them.
func findKeyCell(data []byte, spreadsheet bool) (l keyLayout, warnings []string) {
	for _, separator := range []byte("\t,; ") {
		in := &records{lines: newLines(bytes.NewReader(data), 2*keyindex.MaxKeySize), separator: separator}
		var rows []sampled
		narrowest, widest := math.MaxInt, 0
		for len(rows) < sampleRecords && in.next() {
			rows = append(rows, in.sample())
			narrowest, widest = min(narrowest, len(in.cells)), max(widest, len(withoutEmptyEnd(in.cells)))
		}
		if len(rows) < 2 || separator == ' ' && !quoted(rows[1].cells[0]) {
			continue
		}
		if numbered, titled := hasRowNumbers(rows, spreadsheet || separator == '\t'); numbered && widest == 2 {
			return keyLayout{separator, 1, titled}, nil
		}
		if !spreadsheet || narrowest < 2 {
			continue
		}
		if widest == 1 {
			return keyLayout{separator: separator}, nil
		}
		if i := slices.IndexFunc(rows[0].cells, func(cell string) bool { return keyTitle.MatchString(cellText(cell)) }); i >= 0 {
			return keyLayout{separator, i, true}, []string{fmt.Sprintf("took the keys from column %d, %.60q, and left out the others", i+1, rows[0].cell(i))}
		}
		warnings = []string{fmt.Sprintf("took whole lines such as %.60q as keys: to use one column, give it the title key", rows[1].text)}
	}
	return keyLayout{}, warnings
}

// hasRowNumbers reports whether the first column numbers the rows. Plain text may
// start its keys with numbers, so there that takes an empty title or R's quotes.
func hasRowNumbers(rows []sampled, tabular bool) (numbered, titled bool) {
	corner := len(rows[0].cells) == 2 && indexTitle.MatchString(rows[0].cell(0))
	if titled = corner || !isWhole(rows[0].cell(0)); titled {
		rows = rows[1:]
	}
	start, _ := strconv.Atoi(rows[0].cell(0))
	counting := start <= 1 && len(rows) > 1 && (tabular || quoted(rows[0].cells[0]))
	for i, s := range rows {
		if !isWhole(s.cell(0)) {
			return false, false
		}
		counting = counting && s.cell(0) == strconv.Itoa(start+i)
	}
	return corner || counting, titled
}

// keyCells yields the key of each record of a CSV file, without its quotes.
func keyCells(data []byte, l keyLayout) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		in := &records{lines: newLines(bytes.NewReader(data), 2*keyindex.MaxKeySize), separator: cmp.Or(l.separator, 1)}
		for want := 1; in.next(); want = in.number + 1 {
			key := cellText(in.cells[min(l.column, len(in.cells)-1)])
			err := atLine(in.line, checkKey(key))
			if in.line != want || len(in.cells) <= l.column && want > 1 {
				err = atLine(want, errBlank)
			}
			if !yield(strings.Clone(key), err) || err != nil {
				return
			}
		}
		if err := in.err(errLongKey); err != nil {
			yield("", err)
		}
	}
}
