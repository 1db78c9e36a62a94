package text

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var (
	// keyTitle matches what people call a column of keys.
	keyTitle = regexp.MustCompile(`^(?i:#? ?(word|token|key|id|name|label|term|item|entity|vocab|text|.*[_ .]id)s?)$`)
	// indexTitle matches what pandas and R call the column of row numbers that they add.
	indexTitle = regexp.MustCompile(`^(|Unnamed: \d+(\.\d+)?|index|level_0|row\.?names?|rn|\.\.\.1)$`)
)

func namesKeys(title string) bool {
	return keyTitle.MatchString(title) || indexTitle.MatchString(title)
}

// A column is what a sample shows of one column of a table.
type column struct {
	title string
	// These count cells. Words are text that does not even start as a number does.
	filled, text, words, whole, fractions, lists int

	counting bool // its cells are 0, 1, 2... or 1, 2, 3...
	distinct bool
}

func (c *column) isText() bool { return 2*c.text > c.filled }
func (c *column) isList() bool { return 2*c.lists > c.filled }

func describeColumns(rows []sampled, width int) []column {
	columns := make([]column, width)
	for i := range columns {
		c, seen := &columns[i], map[string]bool{}
		start, _ := strconv.Atoi(rows[0].cell(i))
		c.counting, c.distinct = start == 0 || start == 1, true
		for row, s := range rows {
			cell := s.cell(i)
			c.counting = c.counting && cell == strconv.Itoa(start+row)
			if len(s.cells) <= width && !isMissing(cell) {
				c.distinct, seen[cell] = c.distinct && !seen[cell], true
				c.count(cell)
			}
		}
	}
	return columns
}

func (c *column) count(cell string) {
	c.filled++
	switch {
	case isWhole(cell):
		c.whole++
	case isFraction(cell):
		c.fractions++
	case isNumber(cell):
	case countNumbers(cell) > 0:
		c.lists++
	case numeric(cell):
		c.text++
	default:
		c.text, c.words = c.text+1, c.words+1
	}
}

// wordTitles reports whether a record without numbers has a title for each column.
// R's write.table leaves out the first.
func wordTitles(s sampled, width int) bool { return len(s.cells) == width || len(s.cells) == width-1 }

// titleAt returns the title of column i.
func titleAt(titles sampled, i, width int) string {
	if i -= width - len(titles.cells); i < 0 {
		return ""
	}
	return titles.cell(i)
}

// startsWithTitles reports whether the first record is column titles, although it
// has numbers: pandas numbers columns from 0, and R from 1. It warns if the record
// may be a row all the same.
func (l *layout) startsWithTitles(rows []sampled, width int) bool {
	first := rows[0]
	if len(rows) < 2 || width < 2 || !wordTitles(first, width) || slices.ContainsFunc(first.cells, isFraction) {
		return false
	}
	var (
		titles     []string // of the columns of numbers
		named      bool     // some title is a usual one for keys
		fractional bool
	)
	for i, c := range describeColumns(rows[1:], width) {
		title := titleAt(first, i, width)
		switch {
		case namesKeys(title) && (i < 3 || c.isText()):
			named = true
		case c.isList():
			return false
		case !c.isText() && (i > 0 || title == "0" || c.fractions > 0):
			titles = append(titles, title)
		}
		fractional = fractional || c.fractions > 0
	}
	is, sure := judgeTitles(titles, titleAt(first, 0, width) == "", named, fractional)
	if len(first.cells) < width { // then only numbers in sequence tell titles from a short row
		is, sure = counts(titles, 0) || counts(titles, 1) && fractional, true
	}
	if is && !sure {
		l.warnings = append(l.warnings, fmt.Sprintf("line %d: took %.60q as column titles: if it is a row, put a line of titles above it", first.line, first.text))
	}
	return is
}

// counts reports whether titles are the whole numbers from start on.
func counts(titles []string, start int) bool {
	for i, title := range titles {
		if title != strconv.Itoa(start+i) {
			return false
		}
	}
	return len(titles) > 0
}

// judgeTitles weighs the cells above the columns of numbers. An empty first cell, a
// usual title for the keys, and fractions in the rows below are each a sign of titles.
func judgeTitles(titles []string, emptyCorner, named, fractional bool) (is, sure bool) {
	n, from0, from1 := len(titles), counts(titles, 0), counts(titles, 1)
	words := slices.ContainsFunc(titles, func(title string) bool { return !isWhole(title) })
	switch {
	case n == 0 || slices.ContainsFunc(titles, func(title string) bool { return !isWhole(title) && (numeric(title) || isMissing(title)) }):
		return false, false
	case emptyCorner:
		return true, true
	case named && (words || from0 || fractional):
		return true, words || from0 && n > 1 || fractional && (from0 || from1)
	case from0 && (fractional && n >= 2 || n >= 4), from1 && fractional && n >= 3:
		return true, fractional && n >= 3
	}
	return false, false
}

// assignColumns finds the columns of the keys and of the values. It leaves width 0
// if the rows are as word2vec writes them.
func (l *layout) assignColumns(titles *sampled, rows []sampled, width int) {
	if width < 1 || l.headerLine != 0 && isBlank(l.separator) {
		return
	}
	columns := describeColumns(rows, width)
	if titles != nil {
		for i := range columns {
			columns[i].title = titleAt(*titles, i, width)
		}
	}
	first := indexColumns(columns, titles != nil)
	l.key = keyColumn(columns, first, titles != nil)
	list := slices.IndexFunc(columns, func(c column) bool { return c.isList() })
	if titles == nil && isBlank(l.separator) && !l.needsCells(rows, first, list) {
		return
	}
	l.list = list >= 0 && list != l.key
	for i := first; i < width; i++ {
		switch c := &columns[i]; {
		case i == l.key:
		case l.list && i != list, titles != nil && !c.isList() && (2*c.words > c.filled || c.fractions == 0 && c.title != "" && namesKeys(c.title)):
			if c.filled > 0 {
				l.warnings = append(l.warnings, fmt.Sprintf("left out column %d, %.60q, which is neither the keys nor a part of the vectors", i+1, c.title))
			}
		default:
			l.values = append(l.values, i)
		}
	}
	if l.width, l.valueCount = width, len(l.values); len(l.values) == 0 {
		l.width = 0
	} else if l.list {
		l.valueCount = len(slices.Collect(listItems(rows[0].cell(list))))
	}
	l.padded = l.separator != ' ' && slices.ContainsFunc(rows, func(s sampled) bool {
		return slices.ContainsFunc(s.cells[:len(s.cells)-1], func(cell string) bool { return isNumber(cell) && strings.Trim(cell, " ") != cell }) ||
			strings.HasPrefix(s.cells[len(s.cells)-1], " ")
	})
}

// needsCells reports whether untitled rows with blanks between their cells are
// something other than a key and then values.
func (l *layout) needsCells(rows []sampled, first, list int) bool {
	if l.separator == ' ' {
		return first > 0
	}
	return l.key != 0 || list > 0 && strings.ContainsAny(rows[0].cell(list), "[,") || slices.ContainsFunc(rows, func(s sampled) bool {
		return len(s.cells) == len(rows[0].cells) && slices.Contains(s.cells[1:], "") != slices.Contains(rows[0].cells[1:], "")
	})
}

// indexColumns returns how many columns of row numbers precede the keys.
func indexColumns(columns []column, titled bool) (n int) {
	holdsKeys := func(c column) bool {
		return c.distinct && (c.isText() || c.fractions == 0 && keyTitle.MatchString(c.title))
	}
	const most = 4 // pandas adds one each time that it reads a table and saves it again
	for ; n < min(len(columns)-2, most); n++ {
		c := columns[n]
		numbered := c.counting && (titled || c.filled > 1) || titled && c.whole == c.filled && indexTitle.MatchString(c.title)
		named := titled && indexTitle.MatchString(c.title) && slices.ContainsFunc(columns[n+1:], func(c column) bool { return keyTitle.MatchString(c.title) && c.isText() && c.title != "label" })
		if !numbered || !named && !slices.ContainsFunc(columns[n+1:], holdsKeys) {
			break
		}
	}
	return n
}

// keyColumn returns the column of the keys, from first on, or -1 for a bare matrix.
func keyColumn(columns []column, first int, titled bool) int {
	c := columns[first]
	if titled && namesKeys(c.title) || c.text > 0 {
		return first
	}
	for _, fits := range []func(column) bool{
		func(c column) bool { return keyTitle.MatchString(c.title) && c.fractions == 0 && !c.isList() },
		func(c column) bool { return 2*c.words > c.filled && (c.distinct || titled) },
	} {
		if i := slices.IndexFunc(columns[first:], fits); i >= 0 {
			return first + i
		}
	}
	stem := func(c column) string { return strings.TrimRight(c.title, "0123456789") }
	if len(columns) == 1 || c.fractions > 0 || c.isList() || titled && stem(c) == stem(columns[first+1]) {
		return -1
	}
	return first
}
