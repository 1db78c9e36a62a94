package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
	"github.com/tensorbop/tensorbop/wire"
)

// scanPiece is the most bytes that Scanner.Read and ScanArray take at a time.
const scanPiece = 64 << 10

// Scanner reads the records of a .tbop file from a stream, in one pass and
// constant memory. It is not safe for concurrent use.
//
// After [Scanner.Next], [Scanner.Decode] checks and decodes the whole record. A
// record too large to hold is read field by field instead, in wire order:
// numbers with binary.Read, strings with [Scanner.ReadString] and arrays with
// [ScanArray]. Its checksum is then checked with its last byte, so read to the
// end before trusting the pieces. What follows the last record in the file is
// neither needed nor checked.
type Scanner struct {
	stream    *tbop.Stream
	maxRecord int64
	current   bool  // Next has found a record
	err       error // after which the stream is lost
}

// NewScanner reads the start of a file made by [CreateRecords].
func NewScanner(r io.Reader, opts ...Option) (*Scanner, error) {
	c, err := newConfig(scanning, opts)
	if err != nil {
		return nil, err
	}
	stream, err := tbop.NewStream(r, c.read)
	if err != nil {
		return nil, inFile("store", err)
	}
	return &Scanner{stream: stream, maxRecord: c.maxRecord}, nil
}

// Type returns the full name of the records' type.
func (s *Scanner) Type() string { return s.stream.Index.Records.TypeName }

// Len returns the number of records in the whole file.
func (s *Scanner) Len() int64 { return int64(s.stream.Index.Records.Count) }

// Metadata returns a copy of the file's metadata, which is never nil.
func (s *Scanner) Metadata() map[string]string { return copyMetadata(s.stream.Index.Metadata.ToMap()) }

// Next moves to the next record, passing over any of the current one that has
// not been read. When it returns false, check [Scanner.Err].
func (s *Scanner) Next() bool {
	if s.err == nil {
		found, err := s.stream.Next()
		s.current, s.err = found, inFile("store", err)
	}
	return s.err == nil && s.current
}

// Err returns the error that ended the scan, or nil if it reached the end.
func (s *Scanner) Err() error { return s.err }

// Size returns the size in bytes of the current record.
func (s *Scanner) Size() int64 { return int64(s.stream.Size()) }

// Decode decodes the current record into r. Its strings and numeric arrays are
// views of the scanner's buffer, valid until the next call of [Scanner.Next].
// The decoder sets limits and an arena, and may be nil.
func (s *Scanner) Decode(r wire.NamedRecord, d *wire.Decoder) error {
	if err := checkType(r, s.Type()); err != nil {
		return inFile("store", err)
	}
	if s.stream.Left() != s.stream.Size() && s.err == nil {
		return errors.New("store: Decode of a record that has been read already")
	}
	encoded, err := s.take(s.stream.Size(), s.maxRecord)
	if err != nil {
		return err
	}
	return inFile("store", decodeRecord(int64(s.stream.Number()), encoded, r, d))
}

// take returns the next n bytes of the record, of which it may hold limit.
func (s *Scanner) take(n uint64, limit int64) ([]byte, error) {
	if err := s.expect(n); err != nil {
		return nil, err
	}
	if n > uint64(limit) {
		what := fmt.Sprintf("the size to hold of record %d", s.stream.Number())
		return nil, inFile("store", format.LimitError(what, n, limit, "WithMaxRecordSize"))
	}
	b, err := s.stream.Take(n)
	s.err = inFile("store", err)
	return b, s.err
}

// expect returns an error unless n more bytes of a record can be read.
func (s *Scanner) expect(n uint64) error {
	switch left := s.stream.Left(); {
	case s.err != nil:
		return s.err
	case !s.current:
		return errors.New("store: no current record: call Next")
	case n > left:
		return fmt.Errorf("store: record %d: %w: %d bytes wanted, and %d left", s.stream.Number(), wire.ErrTruncated, n, left)
	}
	return nil
}

// Read reads the current record's encoding, and returns io.EOF at its end.
func (s *Scanner) Read(p []byte) (int, error) {
	if s.stream.Left() == 0 && s.expect(0) == nil {
		return 0, io.EOF
	}
	b, err := s.take(min(uint64(len(p)), s.stream.Left(), scanPiece), scanPiece)
	return copy(p, b), err
}

func (s *Scanner) count() (uint64, error) {
	b, err := s.take(4, scanPiece)
	if err != nil {
		return 0, err
	}
	return uint64(binary.LittleEndian.Uint32(b)), nil
}

// ReadString reads a string field of the current record, and returns a copy.
func (s *Scanner) ReadString() (string, error) {
	n, err := s.count()
	if err != nil {
		return "", err
	}
	b, err := s.take(n+1, s.maxRecord)
	if err != nil {
		return "", err
	}
	if b[n] != 0 {
		return "", fmt.Errorf("store: record %d: %w: a string without its NUL", s.stream.Number(), wire.ErrInvalid)
	}
	return string(b[:n]), nil
}

// ScanArray reads an array field of the current record, and yields its elements
// in pieces of at most 64 KiB, each a view of the scanner's buffer that is valid
// until the next piece or the next read from s. An error is the last thing yielded.
func ScanArray[T wire.Number](s *Scanner) iter.Seq2[[]T, error] {
	return func(yield func([]T, error) bool) {
		n, err := s.count()
		left := n * uint64(cast.SizeOf[T]())
		if err == nil {
			err = s.expect(left)
		}
		var spare []T
		for err == nil && left > 0 {
			var b []byte
			if b, err = s.take(min(left, scanPiece), scanPiece); err != nil {
				break
			}
			if left -= uint64(len(b)); !yield(numbers(b, &spare), nil) {
				return
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

// numbers returns little-endian bytes as numbers: a view if this CPU allows, and
// otherwise a copy in *spare.
func numbers[T wire.Number](b []byte, spare *[]T) []T {
	if cast.LittleEndian && cast.CanAlias[T](b) {
		return cast.Slice[T](b)
	}
	size := cast.SizeOf[T]()
	if *spare == nil {
		*spare = make([]T, scanPiece/size)
	}
	values := (*spare)[:len(b)/size]
	_, _ = binary.Decode(b, binary.LittleEndian, values) // the sizes agree
	return values
}
