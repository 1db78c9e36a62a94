package syntax

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode"
	"unicode/utf8"
)

// sniffed is how many bytes at the start of a file tell its encoding.
const sniffed = 256

// WideEncoding names the encoding of UTF-16 or UTF-32 text, marked or not.
func WideEncoding(b []byte) string {
	b = b[:min(len(b), sniffed)]
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if isWideText(b, 4, order.Uint32) {
			return "UTF-32"
		}
		if isWideText(b, 2, func(b []byte) uint32 { return uint32(order.Uint16(b)) }) {
			return "UTF-16"
		}
	}
	return ""
}

// isWideText reports whether b holds only characters of text in units of a size. Without a byte-order mark the
// first two must be ASCII, as those of a schema or of JSON are, since almost any two bytes are a character.
func isWideText(b []byte, size int, unit func([]byte) uint32) bool {
	const mark = 0xFEFF
	if len(b) < size || len(b)%size != 0 {
		return false
	}
	if unit(b) != mark && (len(b) < 2*size || max(unit(b), unit(b[size:])) >= utf8.RuneSelf) {
		return false
	}
	for ; len(b) > 0; b = b[size:] {
		if c := unit(b); c > unicode.MaxRune || c < ' ' && !unicode.IsSpace(rune(c)) {
			return false
		}
	}
	return true
}

// IsBinary reports whether b, which has no WideEncoding, is no text at all. A lone NUL may be data in a string.
func IsBinary(b []byte) bool {
	const lengthOrMagic = 8
	nul := bytes.IndexByte(b, 0)
	return nul >= 0 && (nul < lengthOrMagic || !utf8.Valid(b))
}

// FirstInvalid returns the offset of the first byte that is not valid UTF-8, or -1.
func FirstInvalid(text string) int {
	if utf8.ValidString(text) {
		return -1
	}
	for off, c := range text {
		if c == utf8.RuneError && !strings.HasPrefix(text[off:], "\ufffd") {
			return off
		}
	}
	return -1
}
