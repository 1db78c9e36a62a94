// Package syntax turns the text of a schema into tokens and a tree, and keeps
// the diagnostics of every later stage.
package syntax

import (
	"bytes"
	"slices"
	"strings"
	"unicode/utf8"
)

// MaxFileSize bounds a schema file, in bytes.
const MaxFileSize = 16 << 20

// runeStride is how many bytes lie between two entries of Source.runes.
const runeStride = 256

// Source is a file's text, without a byte-order mark and with "\n" ending each line.
type Source struct {
	Path  string
	Text  string
	lines []int // the offset of each line
	runes []int // the characters before each runeStride bytes, so that a column is cheap on a long line
}

// Span is a range of bytes in a Source.
type Span struct{ Off, End int }

// To returns the span from the start of s to the end of t.
func (s Span) To(t Span) Span { return Span{s.Off, t.End} }

// NewSource decodes a file. If it is not UTF-8, it reports why and returns nil.
func NewSource(path string, data []byte, r *Report) *Source {
	if len(data) > MaxFileSize {
		r.Errorf(&Source{Path: path}, Span{}, "the file is larger than the limit of %d MiB", MaxFileSize>>20).
			Hintf("split it, and import the parts")
		return nil
	}
	if name := WideEncoding(data); name != "" {
		r.Errorf(&Source{Path: path}, Span{}, "the file is saved as %s", name).Hintf("save it as UTF-8")
		return nil
	}
	if IsBinary(data) {
		r.Errorf(&Source{Path: path}, Span{}, "the file is binary, not text").Hintf("a schema is the text of a .bop file")
		return nil
	}
	text := string(bytes.TrimPrefix(data, []byte("\ufeff")))
	if strings.Contains(text, "\r") {
		text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)
	}
	s := &Source{Path: path, Text: text}
	if off := FirstInvalid(text); off >= 0 {
		r.Errorf(s, Span{off, off + 1}, "byte 0x%02X is not valid UTF-8; the file seems to be saved as Latin-1 or another legacy code page", text[off]).
			Hintf("save it as UTF-8")
		return nil
	}
	return s
}

// Slice returns the text of a span.
func (s *Source) Slice(at Span) string { return s.Text[at.Off:at.End] }

// Position returns the line and column of an offset, both from 1. Columns count characters.
func (s *Source) Position(off int) (line, column int) {
	s.index()
	line, _ = slices.BinarySearch(s.lines, off+1)
	return line, s.runesBefore(off) - s.runesBefore(s.lines[line-1]) + 1
}

// Line returns a line's span, without its newline, or an empty span if there is no such line.
func (s *Source) Line(n int) Span {
	s.index()
	switch {
	case n < 1 || n > len(s.lines):
		return Span{}
	case n == len(s.lines):
		return Span{s.lines[n-1], len(s.Text)}
	}
	return Span{s.lines[n-1], s.lines[n] - 1}
}

func (s *Source) index() {
	if s.lines != nil {
		return
	}
	s.lines, s.runes = []int{0}, []int{0}
	n := 0
	for i := range len(s.Text) {
		if utf8.RuneStart(s.Text[i]) {
			n++
		}
		if s.Text[i] == '\n' {
			s.lines = append(s.lines, i+1)
		}
		if (i+1)%runeStride == 0 {
			s.runes = append(s.runes, n)
		}
	}
}

func (s *Source) runesBefore(off int) int {
	n := s.runes[off/runeStride]
	for i := off - off%runeStride; i < off; i++ {
		if utf8.RuneStart(s.Text[i]) {
			n++
		}
	}
	return n
}
