package text

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

const (
	valueSize = 4
	keyCost   = 64 // the memory that a key takes besides its bytes
)

// Detect reports whether data looks like an embedding table: among its first
// lines is one with a number after a word. That lets in some other text, for
// which [Read] then names the line at fault.
func Detect(data []byte) bool {
	head, _ := io.ReadAll(io.LimitReader(decode(bytes.NewReader(data)), headSize))
	for line := range bytes.Lines(head) {
		if bytes.ContainsFunc(line, isBinary) {
			break
		}
		fields := strings.FieldsFunc(string(line), func(c rune) bool { return strings.ContainsRune(" \t\r\n,;", c) })
		if len(fields) > 1 && slices.ContainsFunc(fields[1:], numeric) {
			return true
		}
	}
	return false
}

func isBinary(c rune) bool { return c < '\t' }

// A table is an embedding table being read.
type table struct {
	budget *recode.Budget

	headerLine, announced int // the "rows columns" line if there is one, and its rows
	columns, columnsLine  int // and the line that set them
	rows                  int
	tabbed                bool

	values []byte
	keys   []string
	lineOf map[string]int
}

// Read parses rows of a key and its values, after an optional line that gives
// the numbers of rows and columns, into one keyed F32 tensor.
func Read(data []byte, o format.Options) (*format.Contents, error) {
	t := &table{budget: recode.NewBudget(o)}
	if err := eachLine(data, o, t.measure); err != nil {
		return nil, err
	}
	if err := t.reserve(len(data)); err != nil {
		return nil, err
	}
	if err := eachLine(data, o, t.add); err != nil {
		return nil, err
	}
	if err := t.finish(); err != nil {
		return nil, err
	}
	shape := tensor.Shape{int64(t.rows), int64(t.columns)}
	return &format.Contents{
		Tensors: []tensor.Tensor{{Name: o.Name, DType: tensor.F32, Shape: shape, Data: slices.Clip(t.values)}},
		Keys:    map[string][]string{o.Name: t.keys},
	}, nil
}

// eachLine visits the lines that are not blank.
func eachLine(data []byte, o format.Options, visit func(line string, number int) error) error {
	in := newLines(bytes.NewReader(data), o.MaxHeader)
	for in.nextFilled() {
		if err := visit(in.text, in.number); err != nil {
			return atLine(in.number, err)
		}
	}
	return in.err(fmt.Errorf("%w: the line is over %d bytes (raise it with store.WithMaxHeaderSize)", format.ErrLimit, o.MaxHeader))
}

// measure is the first pass, which finds the table's shape so that its memory
// is allocated once.
func (t *table) measure(line string, number int) error {
	if t.rows == 0 && t.headerLine == 0 && t.parseHeader(line) {
		t.headerLine, t.columnsLine = number, number
		return nil
	}
	if t.rows++; t.rows > 1 {
		return nil
	}
	t.tabbed = strings.Contains(line, "\t")
	if t.headerLine == 0 {
		_, values := cutKey(line, t.tabbed)
		t.columns, t.columnsLine = countFields(values), number
	} else if strings.ContainsFunc(line, isBinary) {
		return errors.New("it is not text: if this is word2vec's binary format, save it again as text")
	}
	return nil
}

func (t *table) parseHeader(line string) bool {
	first, rest := cutField(line)
	second, rest := cutField(rest)
	rows, rowsErr := strconv.ParseUint(unquote(first), 10, strconv.IntSize-1)
	columns, columnsErr := strconv.ParseUint(unquote(second), 10, strconv.IntSize-1)
	t.announced, t.columns = int(rows), int(columns)
	return rowsErr == nil && columnsErr == nil && rest == ""
}

// reserve allocates for the rows that are there, whatever the header announces.
// A value takes two bytes of text or more, which bounds their number too.
func (t *table) reserve(fileSize int) (err error) {
	count := fileSize / 2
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

// add is the second pass.
func (t *table) add(line string, number int) (err error) {
	if number == t.headerLine {
		return nil
	}
	key, values := cutKey(line, t.tabbed)
	if values == "" {
		return fmt.Errorf("%.60q has no values: a row is a key and then numbers, separated by spaces or tabs", line)
	}
	if err := checkKey(key); err != nil {
		return err
	}
	if first, repeated := t.lineOf[key]; repeated {
		return fmt.Errorf("the key %.200q repeats line %d", key, first)
	}
	before := len(t.values)
	if t.values, err = appendValues(t.values, values); err != nil {
		return err
	}
	if n := (len(t.values) - before) / valueSize; n != t.columns {
		return fmt.Errorf("the row of %.60q has %d values, not the %d that line %d sets", key, n, t.columns, t.columnsLine)
	}
	key = strings.Clone(key)
	t.keys, t.lineOf[key] = append(t.keys, key), number
	return t.budget.Charge(int64(len(key)))
}

func (t *table) finish() error {
	if t.headerLine != 0 && t.announced != t.rows {
		return atLine(t.headerLine, fmt.Errorf("the header announces %d rows, but the file has %d", t.announced, t.rows))
	}
	if t.rows == 0 && t.headerLine == 0 {
		return errors.New("the file has no rows")
	}
	if t.headerLine == 0 {
		if err := t.checkKeyed(); err != nil {
			return err
		}
	}
	// Quotes are ordinary characters in a vocabulary, unless every key has them.
	if !slices.ContainsFunc(t.keys, func(key string) bool { return !quoted(key) }) {
		for i, key := range t.keys {
			t.keys[i] = unquote(key)
		}
	}
	return nil
}

// checkKeyed refuses a bare matrix, whose first column would pass for keys.
func (t *table) checkKeyed() error {
	fraction := ""
	for _, key := range t.keys {
		if _, err := strconv.ParseFloat(unquote(key), 64); err != nil {
			return nil
		}
		if fraction == "" && strings.ContainsAny(key, ".eE") {
			fraction = key
		}
	}
	if fraction == "" {
		return nil
	}
	return atLine(t.lineOf[fraction], fmt.Errorf("the rows start with values such as %.40q, not with keys: save a bare matrix as npy", fraction))
}
