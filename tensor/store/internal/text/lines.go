// Package text reads tables of vectors as word2vec, GloVe, fastText, pandas and R
// write them, and files of keys, also after an editor or a spreadsheet has saved
// them again.
package text

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// blanks are trimmed from each line. Other spaces, such as U+00A0, occur as keys
// in real vocabularies, and so are not.
const blanks = " \t\r"

// lines reads a text line by line, in any of its encodings.
type lines struct {
	scanner *bufio.Scanner
	maxLine int
	ending  byte // that of the first line: '\n' (with or without '\r') or '\r'
	number  int
	// raw is the line without its ending, and text is without the blanks around it
	// too. Both change with the next line.
	raw, text string
}

func newLines(r io.Reader, maxLine int64) *lines {
	l := &lines{scanner: bufio.NewScanner(Decode(r)), maxLine: int(min(maxLine, math.MaxInt/4))}
	limit := l.maxLine + len("\r\n")
	l.scanner.Buffer(make([]byte, min(64<<10, limit)), limit)
	l.scanner.Split(l.split)
	return l
}

func (l *lines) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	advance, line = l.cut(data, atEOF)
	if len(bytes.TrimRight(line, "\r")) > l.maxLine {
		return 0, nil, bufio.ErrTooLong
	}
	return advance, line, nil
}

func (l *lines) cut(data []byte, atEOF bool) (advance int, line []byte) {
	if l.ending == 0 {
		l.ending = firstEnding(data, atEOF)
	}
	if i := bytes.IndexByte(data, l.ending); i >= 0 && l.ending != 0 {
		return i + 1, data[:i]
	}
	if atEOF && len(data) > 0 {
		return len(data), bytes.TrimSuffix(data, []byte("\x1A")) // DOS's end mark
	}
	return 0, nil
}

// firstEnding returns the byte that ends the first line, or 0 if it cannot tell yet.
func firstEnding(data []byte, atEOF bool) byte {
	line, _, hasLF := bytes.Cut(data, []byte("\n"))
	switch cr := bytes.IndexByte(line, '\r'); {
	case cr >= 0 && len(bytes.TrimLeft(line[cr:], "\r")) > 0:
		return '\r'
	case hasLF:
		return '\n'
	case cr >= 0 && atEOF:
		return '\r'
	}
	return 0
}

func (l *lines) next() bool {
	l.number++
	// After an error the scanner still gives the part of a line that it has.
	if !l.scanner.Scan() || l.scanner.Err() != nil {
		return false
	}
	l.raw = strings.TrimRight(cast.String(l.scanner.Bytes()), "\r")
	l.text = strings.Trim(l.raw, blanks)
	return true
}

// skipTo makes the line of the given number the next.
func (l *lines) skipTo(number int) {
	for more := true; more && l.number < number-1; {
		more = l.next()
	}
}

// nextFilled is next, passing over blank lines.
func (l *lines) nextFilled() bool {
	for l.next() {
		if l.text != "" {
			return true
		}
	}
	return false
}

// err returns what stopped next early, if anything.
func (l *lines) err(tooLong error) error {
	if errors.Is(l.scanner.Err(), bufio.ErrTooLong) {
		return atLine(l.number, tooLong)
	}
	return atLine(l.number, l.scanner.Err())
}

func atLine(number int, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("line %d: %w", number, err)
}

var errLongKey = fmt.Errorf("the key is over the format's limit of %d bytes", keyindex.MaxKeySize)

func checkKey(key string) error {
	switch {
	case len(key) > keyindex.MaxKeySize:
		return errLongKey
	case !utf8.ValidString(key):
		return fmt.Errorf("the key %.60q is not valid Unicode: if the file is in a legacy code page, save it as UTF-8", key)
	case strings.Contains(key, "\x00"):
		return fmt.Errorf("the key %.60q holds a zero byte: the file is binary, or damaged", key)
	}
	return nil
}

func errLineBreak(key string) error {
	return fmt.Errorf("the key %.60q holds a line break: the file mixes kinds of line ending", key)
}
