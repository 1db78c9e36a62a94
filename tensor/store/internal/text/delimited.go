package text

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// readCells reads rows as pandas, R and spreadsheets write them: cells between
// separators, quoted where need be.
func readCells(t *table, data []byte, l *layout) error {
	t.keyless, t.commaIsDecimal = l.key < 0, l.separator == ';'
	if t.headerLine == 0 {
		t.columns, t.columnsLine = l.valueCount, l.firstLine
	}
	each := func(visit func(*records) error) error {
		in := &records{lines: newLines(bytes.NewReader(data), t.options.MaxHeader), separator: l.separator}
		in.skipTo(l.firstLine)
		for in.next() {
			if err := visit(in); err != nil {
				return atLine(in.line, err)
			}
		}
		return in.err(errLongLine(t.options))
	}
	if err := each(func(*records) error { t.rows++; return nil }); err != nil {
		return err
	}
	if err := t.reserve(len(data)); err != nil { // a missing value takes one byte of text
		return err
	}
	return each(func(in *records) error { return l.addRow(t, in) })
}

func (l *layout) addRow(t *table, in *records) (err error) {
	t.line = in.line
	cells, err := l.fit(in.cells, t.columnsLine)
	if err != nil {
		return err
	}
	n := 0
	for _, column := range l.values {
		if !l.list {
			n++
			if t.values, err = t.appendValue(t.values, cells[column], n); err != nil {
				return err
			}
			continue
		}
		for item := range listItems(cells[column]) {
			n++
			if t.values, err = t.appendValue(t.values, item, n); err != nil {
				return err
			}
		}
	}
	if err := t.checkWidth(cellText(cells[max(l.key, 0)])); err != nil || t.keyless {
		return err
	}
	key := cells[l.key]
	if l.padded || strings.HasPrefix(key, `"`) { // otherwise a space is part of the key, as tokenizers have it
		key = cellText(key)
	} else if trimmed := strings.Trim(key, " "); trimmed != key && trimmed != "" {
		t.spaced.add(key, t.line)
	}
	return t.addKey(key)
}

// fit returns a cell for each column. Surplus cells are empty ones at the end, or
// parts of a key that holds the separator and was not quoted.
func (l *layout) fit(cells []string, widthLine int) ([]string, error) {
	if len(cells) >= l.width {
		cells = cells[:max(len(withoutEmptyEnd(cells)), l.width)]
	}
	extra := len(cells) - l.width
	if extra > 0 && l.key >= 0 && !slices.ContainsFunc(cells[l.key+1:][:extra], isNumber) && (l.key < l.width-1 || !isNumber(cells[l.key])) {
		key := strings.Join(cells[l.key:][:extra+1], string(l.separator))
		return slices.Replace(cells, l.key, l.key+extra+1, key), nil
	}
	if extra != 0 {
		if strings.Contains(cells[0], "\n") && len(cells) == 1 {
			return nil, fmt.Errorf("a quote in %.60q is never closed", cells[0])
		}
		return nil, fmt.Errorf("the row of %.60q has %d cells, not the %d that line %d sets", cells[0], len(cells), l.width, widthLine)
	}
	return cells, nil
}
