package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/zeebo/xxh3"
	"golang.org/x/text/encoding/unicode"
)

const (
	maxLineSize = 16 << 20
	maxKeySize  = 1<<16 - 1 // of a .tbop file
	// chunkSize is the bytes of text at which a request is full, however few its lines.
	chunkSize = 1 << 20
)

// A lineChunk is the lines of one request.
type lineChunk struct {
	keys, texts []string
	numbers     []int64
	sum         uint64 // of the keys and the texts
	end         int64  // the bytes of the input up to here, for the progress bar
}

// A lineReader turns the input of embed into keys and texts.
type lineReader struct {
	input           io.Reader
	name, key       string
	blank, repeated int64
	number, offset  int64
	seen            map[xxh3.Uint128]int64 // the line of each key
}

func newLineReader(input io.Reader, name, key string) *lineReader {
	return &lineReader{input: input, name: name, key: key, seen: map[xxh3.Uint128]int64{}}
}

// chunks reads in a goroutine of its own, since a read of a pipe cannot be interrupted.
// Once the channel is closed, the function tells why.
func (r *lineReader) chunks(ctx context.Context, lines int) (<-chan *lineChunk, func() error) {
	out := make(chan *lineChunk)
	var err error
	go func() {
		defer close(out)
		scanner := r.scanner()
		for {
			var chunk *lineChunk
			if chunk, err = r.next(scanner, lines); err != nil || len(chunk.keys) == 0 {
				return
			}
			select {
			case out <- chunk:
			case <-ctx.Done():
				return
			}
		}
	}()
	return out, func() error { return err }
}

// scanner reads UTF-8, or UTF-16 with a byte-order mark. A line ends with LF, CRLF or CR.
func (r *lineReader) scanner() *bufio.Scanner {
	buffered, unit := bufio.NewReader(r.input), int64(1)
	var text io.Reader = buffered
	if mark, _ := buffered.Peek(2); string(mark) == "\xff\xfe" || string(mark) == "\xfe\xff" {
		text, unit = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Reader(buffered), 2
	}
	scanner := bufio.NewScanner(text)
	scanner.Buffer(make([]byte, 64<<10), maxLineSize)
	scanner.Split(func(data []byte, atEOF bool) (advance int, line []byte, err error) {
		switch end := bytes.IndexAny(data, "\r\n"); {
		case end < 0 && atEOF && len(data) > 0:
			advance, line = len(data), data
		case end < 0, data[end] == '\r' && end+1 == len(data) && !atEOF:
		case bytes.HasPrefix(data[end:], []byte("\r\n")):
			advance, line = end+2, data[:end]
		default:
			advance, line = end+1, data[:end]
		}
		r.offset += unit * int64(advance)
		return advance, line, nil
	})
	return scanner
}

func (r *lineReader) next(scanner *bufio.Scanner, lines int) (*lineChunk, error) {
	chunk := &lineChunk{}
	var content []byte
	for len(chunk.keys) < lines && len(content) < chunkSize && scanner.Scan() {
		r.number++
		// Files that were joined have a byte-order mark at the start of each.
		key, text, err := r.parse(strings.TrimPrefix(scanner.Text(), "\uFEFF"))
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", r.name, r.number, err)
		}
		if key != "" {
			chunk.keys, chunk.texts, chunk.numbers = append(chunk.keys, key), append(chunk.texts, text), append(chunk.numbers, r.number)
			content = append(append(append(append(content, key...), 0), text...), 0)
		}
	}
	if err := scanner.Err(); errors.Is(err, bufio.ErrTooLong) {
		return nil, fmt.Errorf("%s:%d: the line is over the limit of 16 MiB", r.name, r.number+1)
	} else if err != nil {
		return nil, err
	}
	chunk.sum, chunk.end = xxh3.Hash(content), r.offset
	return chunk, nil
}

// parse returns an empty key for a line that gets no row. The server judges the text.
func (r *lineReader) parse(line string) (key, text string, err error) {
	switch {
	case strings.Contains(line, "\x00"):
		return "", "", errors.New("the line holds a NUL byte: the file must be text in UTF-8, or in UTF-16 with a byte-order mark")
	case strings.TrimSpace(line) == "" || line == "\x1a": // which ends a file of DOS
		r.blank++
		return "", "", nil
	case r.key == "line":
		return strconv.FormatInt(r.number, 10), line, nil
	}
	key, text = line, line
	if r.key == "tab" {
		var found bool
		if key, text, found = strings.Cut(line, "\t"); !found || key == "" || !utf8.ValidString(key) {
			return "", "", errors.New("with --key tab, a line must be a key in UTF-8, a tab and a text")
		}
	}
	if len(key) > maxKeySize {
		return "", "", fmt.Errorf("the key has %d bytes, and the limit is %d: for long texts, use --key line", len(key), maxKeySize)
	}
	sum := xxh3.HashString128(key)
	first, repeated := r.seen[sum]
	switch {
	case repeated && r.key == "tab":
		return "", "", fmt.Errorf("line %d has the key %.100q too", first, key)
	case repeated:
		r.repeated++
		return "", "", nil
	}
	r.seen[sum] = r.number
	return key, text, nil
}
