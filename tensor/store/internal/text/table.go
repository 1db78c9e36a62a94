package text

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

const (
	valueSize = 4
	keyCost   = 64 // the memory that a key takes besides its bytes

	// DetectSize is how much of a file [Detect] and [DetectBinary] look at. It allows
	// for a long line of column titles.
	DetectSize = 256 << 10
)

// Detect reports whether data looks like an embedding table: among its first
// lines is one with a number after a word. That lets in some other text, for
// which [Read] then names the line at fault.
func Detect(data []byte) bool {
	head, _ := io.ReadAll(Decode(bytes.NewReader(data[:min(len(data), DetectSize)])))
	seen, count := 0, 0
	for line := range bytes.Lines(head) {
		if bytes.ContainsFunc(line, isBinary) || seen > headSize && count > maxPreamble {
			break
		}
		words := strings.FieldsFunc(string(line), func(c rune) bool { return strings.ContainsRune(separators+"\r\n", c) })
		if len(words) > 1 && slices.ContainsFunc(words[1:], numeric) {
			return true
		}
		seen, count = seen+len(line), count+1
	}
	return false
}

func isBinary(c rune) bool { return c < '\t' }

// A table is an embedding table being read.
type table struct {
	valueReader
	options  format.Options
	budget   *recode.Budget
	unit     string // what valueReader.line counts
	warnings []string

	headerLine, announced int // the "rows columns" line if there is one, and its rows
	columns, columnsLine  int // and the line that set them
	rows                  int // in the file, repeats included
	keyless               bool

	values []byte
	kept   int // the rows in values, before the one being read
	keys   []string
	lineOf map[string]int

	repeats, cuts, garbled, spaced flaws
	nonASCII                       int // keys that show the file to be UTF-8
}

// flaws counts the keys or values that have some flaw, and keeps the first.
type flaws struct {
	count, line int
	first       string
}

func (f *flaws) add(text string, line int) {
	if f.count++; f.count == 1 {
		f.first, f.line = strings.Clone(text), line
	}
}

// Read parses rows of a key and its values into one keyed F32 tensor.
func Read(in *source.Reader, o format.Options) (*format.Contents, error) {
	budget := recode.NewBudget(o)
	data, err := budget.View(in, 0, in.Size)
	if err != nil {
		return nil, err
	}
	l := findLayout(data)
	t := &table{
		options: o, budget: budget, unit: "line", warnings: l.warnings,
		headerLine: l.headerLine, announced: l.announcedRows, columns: l.announcedColumns, columnsLine: l.headerLine,
	}
	read := readWords
	if l.width > 0 {
		read = readCells
	}
	if err := cmp.Or(read(t, data, l), t.checkMarks()); err != nil {
		return nil, err
	}
	if t.headerLine != 0 && t.announced != t.rows {
		return nil, atLine(t.headerLine, fmt.Errorf("the header announces %d rows, but the file has %d", t.announced, t.rows))
	}
	if t.rows == 0 && t.headerLine == 0 {
		return nil, errors.New("the file has no rows")
	}
	// Text in a legacy code page has few keys that are valid UTF-8 beyond ASCII.
	if t.garbled.count > 0 && t.garbled.count >= t.nonASCII {
		return nil, atLine(t.garbled.line, checkKey(t.garbled.first))
	}
	return t.contents(), nil
}

// eachLine visits the lines that are not blank, from line number first on.
func eachLine(data []byte, o format.Options, first int, visit func(*lines) error) error {
	in := newLines(bytes.NewReader(data), o.MaxHeader)
	in.skipTo(first)
	for in.nextFilled() {
		if err := visit(in); err != nil {
			return atLine(in.number, err)
		}
	}
	return in.err(errLongLine(o))
}

func errLongLine(o format.Options) error {
	return fmt.Errorf("%w: the line is over %d bytes (raise it with store.WithMaxHeaderSize)", format.ErrLimit, o.MaxHeader)
}

// reserve allocates for the rows that are there, whatever the header announces,
// and for no more values than the file has room for.
func (t *table) reserve(maxValues int) (err error) {
	count := maxValues
	if t.rows == 0 || t.columns <= count/t.rows {
		count = t.rows * t.columns
	}
	if err := t.budget.Charge(int64(t.rows) * keyCost); err != nil {
		return err
	}
	if t.values, err = t.budget.Alloc(int64(count) * valueSize); err != nil {
		return err
	}
	t.values, t.keys, t.lineOf = t.values[:0], make([]string, 0, t.rows), make(map[string]int, t.rows)
	return nil
}

// checkWidth checks the number of values in the row being read.
func (t *table) checkWidth(key string) error {
	if n := len(t.values)/valueSize - t.kept*t.columns; n != t.columns {
		return fmt.Errorf("the row of %.60q has %d values, not the %d that line %d sets", key, n, t.columns, t.columnsLine)
	}
	if t.keyless {
		t.kept++
	}
	return nil
}

// addKey completes the row whose values were appended last. If the key repeats, it
// takes them back.
func (t *table) addKey(key string) error {
	if t.headerLine != 0 { // as word2vec writes, which cuts long words wherever 100 bytes end
		key = t.mendKey(key)
	}
	if err := checkKey(key); err != nil {
		return err
	}
	if _, repeated := t.lineOf[key]; repeated {
		t.repeats.add(key, t.line)
		t.values = t.values[:t.kept*t.columns*valueSize]
		return nil
	}
	key = strings.Clone(key)
	t.keys, t.lineOf[key], t.kept = append(t.keys, key), t.line, t.kept+1
	return t.budget.Charge(int64(len(key)))
}

// mendKey writes each byte that is not UTF-8 as \xNN. Unlike U+FFFD, that keeps
// different words apart.
func (t *table) mendKey(key string) string {
	if utf8.ValidString(key) {
		if utf8.RuneCountInString(key) < len(key) {
			t.nonASCII++
		}
		return key
	}
	var mended []byte
	flaw := &t.cuts
	for rest, cut := key, false; rest != ""; {
		c, size := utf8.DecodeRuneInString(rest)
		if c == utf8.RuneError && size == 1 {
			if cut = cut || !utf8.FullRuneInString(rest); !cut {
				flaw = &t.garbled
			}
			mended = fmt.Appendf(mended, `\x%02x`, rest[0])
		} else {
			mended = append(mended, rest[:size]...)
		}
		rest = rest[size:]
	}
	flaw.add(key, t.line)
	return string(mended)
}

// warnf reports the first of the places that have a flaw, if there are any.
func (t *table) warnf(f flaws, text string, args ...any) {
	if f.count == 0 {
		return
	}
	text = fmt.Sprintf("%s %d: %s", t.unit, f.line, fmt.Sprintf(text, args...))
	if f.count > 1 {
		text += fmt.Sprintf(" (and %d more like it)", f.count-1)
	}
	t.warnings = append(t.warnings, text)
}

func (t *table) contents() *format.Contents {
	const escaped = `its stray bytes are written as \xNN`
	t.warnf(t.repeats, "the key %.200q repeats %s %d: left out the later row", t.repeats.first, t.unit, t.lineOf[t.repeats.first])
	t.warnf(t.cuts, "the key %.200q ends in mid-character, as word2vec cuts long words, or is in a legacy code page: %s", t.cuts.first, escaped)
	t.warnf(t.garbled, "the key %.200q is not valid UTF-8: %s", t.garbled.first, escaped)
	t.warnf(t.spaced, "kept the spaces around the key %.200q", t.spaced.first)
	t.warnf(t.missing, "read a missing value as NaN")
	e := format.Extent{Tensor: tensor.Tensor{Name: t.options.Name, DType: tensor.F32, Shape: tensor.Shape{int64(t.kept), int64(t.columns)}, Data: t.values}}
	if !t.keyless {
		e.Keys = t.keys
	}
	return &format.Contents{Tensors: []format.Extent{e}, Warnings: t.warnings}
}
