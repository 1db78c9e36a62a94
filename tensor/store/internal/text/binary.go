package text

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

// word2vec's binary format is a line with the numbers of rows and columns, and then
// for each row its word, a space, and its values as little-endian float32s. The C
// tool ends each row with a line feed, and gensim does not.

var binaryHeader = regexp.MustCompile(`^(\d{1,18}) (\d{1,8}) ?\r?\n`)

func cutBinaryHeader(data []byte) (rows int64, columns int, body []byte) {
	match := binaryHeader.FindSubmatch(data[:min(len(data), 32)])
	if match == nil {
		return 0, 0, nil
	}
	rows, _ = strconv.ParseInt(string(match[1]), 10, 64)
	columns, _ = strconv.Atoi(string(match[2]))
	return rows, columns, data[len(match[0]):]
}

// cutBinaryRow splits off the row at the start of body.
func cutBinaryRow(body []byte, columns int) (word, values, rest []byte, err error) {
	body = bytes.TrimPrefix(body, []byte("\n"))
	end := bytes.IndexByte(body[:min(len(body), keyindex.MaxKeySize+1)], ' ')
	switch size := columns * valueSize; {
	case end < 0 && len(body) > keyindex.MaxKeySize:
		return nil, nil, nil, errLongKey
	case end < 0 || len(body)-end-1 < size:
		return nil, nil, nil, errors.New("cut short")
	default:
		return body[:end], body[end+1:][:size], body[end+1+size:], nil
	}
}

// DetectBinary reports whether data is in word2vec's binary format. The text format
// starts with the same line, so the first row tells.
func DetectBinary(data []byte) bool {
	rows, columns, body := cutBinaryHeader(data[:min(len(data), DetectSize)])
	if rows == 0 || columns == 0 {
		return false
	}
	line, _, _ := bytes.Cut(bytes.TrimLeft(body, "\r\n"), []byte("\n"))
	words := fields(string(bytes.TrimRight(line, "\r")))
	if last := words[max(len(words)-min(columns, 8), 0):]; len(last) == min(columns, 8) && !slices.ContainsFunc(last, func(w string) bool { return !isNumber(w) }) {
		return false
	}
	if _, values, found := bytes.Cut(body, []byte(" ")); found && bytes.ContainsFunc(values[:min(len(values), headSize)], isBinary) {
		return true
	}
	// A few values can be free of control characters, and then the rows must fit exactly.
	for ; rows > 0; rows-- {
		word, values, rest, err := cutBinaryRow(body, columns)
		if body = rest; err != nil || bytes.ContainsAny(word, "\r\n") || bytes.HasSuffix(values, []byte("\n")) {
			return false
		}
	}
	return len(bytes.TrimPrefix(body, []byte("\n"))) == 0
}

// ReadBinary parses a file that [DetectBinary] accepts into one keyed F32 tensor.
func ReadBinary(in *source.Reader, o format.Options) (*format.Contents, error) {
	budget := recode.NewBudget(o)
	data, err := budget.View(in, 0, in.Size)
	if err != nil {
		return nil, err
	}
	rows, columns, body := cutBinaryHeader(data)
	if columns == 0 || rows > int64(len(body)/(1+columns*valueSize)) {
		return nil, fmt.Errorf("cut short: the header of this word2vec binary file announces %d rows of %d values, and %d bytes follow", rows, columns, len(body))
	}
	t := &table{options: o, budget: budget, unit: "word", headerLine: 1, rows: int(rows), columns: columns}
	if err := t.reserve(len(body) / valueSize); err != nil {
		return nil, err
	}
	for t.line = 1; t.line <= t.rows; t.line++ {
		word, values, rest, err := cutBinaryRow(body, columns)
		if err == nil && bytes.ContainsAny(word, "\n\x00") {
			err = fmt.Errorf("%.40q is no word: the values are not %d float32s, or a word holds a space, or a transfer in text mode changed the file", word, columns)
		}
		if err == nil {
			t.values = append(t.values, values...)
			err = t.addKey(string(word))
		}
		if body = rest; err != nil {
			return nil, fmt.Errorf("word %d of %d in word2vec's binary format: %w", t.line, t.rows, err)
		}
	}
	if len(bytes.Trim(body, "\r\n")) > 0 {
		return nil, fmt.Errorf("%d bytes follow the %d rows that the header of this word2vec binary file announces", len(body), t.rows)
	}
	return t.contents(), nil
}
