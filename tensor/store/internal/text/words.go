package text

import (
	"fmt"
	"slices"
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

func fields(s string) []string {
	return strings.FieldsFunc(s, func(c rune) bool { return c == ' ' || c == '\t' })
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
	if line[0] == '"' {
		if size := quotedSize(line, ' '); size > 0 && size < len(line) {
			values = line[size:]
		}
	}
	for {
		word, rest := cutField(values)
		if word == "" || numeric(word) {
			return line[:len(line)-len(values)], values
		}
		values = rest
	}
}

// cutLastFields splits a line before the blanks that precede its last n fields.
func cutLastFields(line string, n int) (before, last string, ok bool) {
	before = strings.TrimRight(line, blanks)
	for range n {
		i := strings.LastIndexAny(strings.TrimRight(before, blanks), " \t")
		if i < 0 {
			return "", "", false
		}
		before = before[:i]
	}
	return before, strings.TrimRight(line[len(before):], blanks), n > 0
}

// A wordReader reads rows as word2vec, GloVe and fastText write them: a key and
// its values with blanks between, and no quoting.
type wordReader struct {
	*table
	tabbed   bool
	indented bool // a row has had blanks before its key
	// A key is doubtful if the numbers in it may be values of a row that is too long.
	doubtful flaws
}

func readWords(t *table, data []byte, l *layout) error {
	r := &wordReader{table: t}
	if err := eachLine(data, t.options, l.firstLine, r.measure); err != nil {
		return err
	}
	if err := t.reserve(len(data) / 2); err != nil { // a value takes two bytes of text or more
		return err
	}
	if err := eachLine(data, t.options, l.firstLine, r.add); err != nil {
		return err
	}
	if r.doubtful.count == t.rows && t.rows > 0 {
		return atLine(r.doubtful.line, fmt.Errorf("the row of %.60q, like every row, has more values than the %d that line %d sets", fields(r.doubtful.first)[0], t.columns, t.columnsLine))
	}
	t.warnf(r.doubtful, "took %.60q as a key, since line %d sets %d values to a row", r.doubtful.first, t.columnsLine, t.columns)
	if t.headerLine == 0 {
		if err := r.checkKeyed(); err != nil {
			return err
		}
	}
	r.unquoteKeys()
	return nil
}

// measure is the first pass, which finds the table's shape so that its memory
// is allocated once.
func (r *wordReader) measure(in *lines) error {
	if r.rows++; r.rows > 1 {
		return nil
	}
	r.tabbed = strings.Contains(in.text, "\t")
	if r.headerLine == 0 {
		_, values := cutKey(in.text, r.tabbed)
		r.columns, r.columnsLine = len(fields(values)), in.number
	}
	return nil
}

// add is the second pass.
func (r *wordReader) add(in *lines) error {
	r.line = in.number
	key, values := cutKey(in.text, r.tabbed)
	before, spelling := r.values, r.valueReader
	err := r.addValues(key, values)
	if err == nil {
		r.indented = r.indented || isBlank(in.raw[0])
	} else {
		var ok bool
		if key, values, ok = r.cutByWidth(in); !ok {
			return err
		}
		if r.values, r.valueReader = before, spelling; r.addValues(key, values) != nil {
			return err
		}
	}
	if strings.ContainsAny(key, "\r\n") {
		return errLineBreak(key)
	}
	return r.addKey(key)
}

func (r *wordReader) addValues(key, values string) (err error) {
	if values == "" {
		return fmt.Errorf("%.60q has no values: a row is a key and then numbers, separated by spaces, tabs, commas or semicolons", key)
	}
	if r.values, err = r.appendFields(r.values, values); err != nil {
		return err
	}
	return r.checkWidth(key)
}

// cutByWidth splits a row whose key holds a number, or is only blanks: the key is
// all that precedes the last values. Without a header to fix their number, a row of
// another length is as likely, so the spelling must tell the key from the values.
func (r *wordReader) cutByWidth(in *lines) (key, values string, ok bool) {
	before, values, ok := cutLastFields(in.raw, r.columns)
	if !ok {
		return "", "", false
	}
	key = strings.Trim(before, blanks)
	fractional := slices.ContainsFunc(fields(values), isFraction)
	if key == "" {
		return before, values, !r.indented && (r.headerLine != 0 || before != "" && fractional)
	}
	if r.tabbed && strings.Contains(in.text, "\t") {
		return "", "", false
	}
	if fractional && !slices.ContainsFunc(fields(key)[1:], isFraction) {
		return key, values, true
	}
	r.doubtful.add(key, in.number)
	return key, values, r.headerLine != 0
}

// checkKeyed refuses a bare matrix, whose first column would pass for keys.
func (r *wordReader) checkKeyed() error {
	i := slices.IndexFunc(r.keys, isFraction)
	if i < 0 || slices.ContainsFunc(r.keys, func(key string) bool { return !isNumber(key) }) {
		return nil
	}
	return atLine(r.lineOf[r.keys[i]], fmt.Errorf("the rows start with values such as %.40q, not with keys: save a bare matrix as npy or CSV", r.keys[i]))
}

// unquoteKeys drops quotes that a spreadsheet or pandas has added. In a vocabulary
// quotes are ordinary characters, so that is only if every key has them, or if
// they are around just those keys that need them.
func (r *wordReader) unquoteKeys() {
	all, needed := true, r.tabbed || r.headerLine == 0
	for _, key := range r.keys {
		all = all && quoted(key)
		if strings.Contains(key, `"`) {
			needed = needed && key[0] == '"' && quotedSize(key, '\t') == len(key) && strings.ContainsAny(unquote(key), `", `)
		}
	}
	if all || needed {
		for i, key := range r.keys {
			r.keys[i] = unquote(key)
		}
	}
}
