package text

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

// headSize is how much of a file is looked at to tell what it is.
const headSize = 4 << 10

// An encoding is UTF-8, UTF-16 or UTF-32.
type encoding struct {
	mark  string
	unit  int
	order binary.ByteOrder
}

// The UTF-32 marks come first, since one starts with a UTF-16 mark.
var encodings = []encoding{
	{"\xFF\xFE\x00\x00", 4, binary.LittleEndian},
	{"\x00\x00\xFE\xFF", 4, binary.BigEndian},
	{"\xFF\xFE", 2, binary.LittleEndian},
	{"\xFE\xFF", 2, binary.BigEndian},
	{"\xEF\xBB\xBF", 1, nil},
}

// Decode returns r as UTF-8 without a byte-order mark. What is not valid in r
// is not valid in the result, so that the error can name its line.
func Decode(r io.Reader) io.Reader {
	in := bufio.NewReaderSize(r, headSize)
	head, err := in.Peek(headSize)
	if err != nil && err != io.EOF {
		return failedReader{err}
	}
	e := sniff(head)
	if bytes.HasPrefix(head, []byte(e.mark)) {
		_, _ = in.Discard(len(e.mark))
	}
	if e.unit == 1 {
		return in
	}
	return &wideReader{in: in, encoding: e}
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }

func sniff(head []byte) encoding {
	for _, e := range encodings {
		if bytes.HasPrefix(head, []byte(e.mark)) {
			return e
		}
	}
	best, bestScore := encoding{unit: 1}, 0
	if bytes.IndexByte(head, 0) >= 0 { // which UTF-8 text never holds
		for _, e := range encodings[:4] {
			if score := e.score(head); score > bestScore {
				best, bestScore = e, score
			}
		}
	}
	return best
}

// score tells how well unmarked text fits e: by its line breaks, which any
// script has, and by its ASCII. It is 0 if the text does not fit.
func (e encoding) score(head []byte) int {
	var breaks, ascii int
	for i := 0; i+e.unit <= len(head); i += e.unit {
		switch c := e.at(head[i:]); {
		case c == 0 || uint32(c) > utf8.MaxRune:
			return 0
		case c == '\n' || c == '\r':
			breaks++
		case c < utf8.RuneSelf:
			ascii++
		}
	}
	allBreaks := bytes.Count(head, []byte("\n")) + bytes.Count(head, []byte("\r"))
	if 2*breaks <= allBreaks && 2*ascii*e.unit < len(head) {
		return 0
	}
	return breaks*headSize + ascii
}

func (e encoding) at(b []byte) rune {
	if e.unit == 2 {
		return rune(e.order.Uint16(b))
	}
	return rune(e.order.Uint32(b))
}

// A wideReader turns UTF-16 or UTF-32 into UTF-8. The decoders of x/text would
// replace a broken character with U+FFFD, and so change a key in silence.
type wideReader struct {
	encoding
	in      *bufio.Reader
	pending bytes.Buffer
	err     error
}

func (w *wideReader) Read(p []byte) (int, error) {
	for w.pending.Len() < len(p) && w.err == nil {
		w.step()
	}
	if w.pending.Len() == 0 {
		return 0, w.err
	}
	return w.pending.Read(p)
}

// step decodes one character.
func (w *wideReader) step() {
	b, err := w.in.Peek(4)
	if len(b) == 0 || err != nil && err != io.EOF {
		w.err = err
		return
	}
	c, size := rune(-1), len(b)
	if len(b) >= w.unit {
		c, size = w.at(b), w.unit
	}
	if size == 2 && len(b) == 4 && utf16.IsSurrogate(c) {
		if pair := utf16.DecodeRune(c, w.at(b[2:])); pair != utf8.RuneError {
			c, size = pair, 4
		}
	}
	_, _ = w.in.Discard(size)
	if utf8.ValidRune(c) {
		w.pending.WriteRune(c)
	} else {
		w.pending.WriteByte(0xFF)
	}
}
