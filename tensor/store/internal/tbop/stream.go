package tbop

import (
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

const (
	// streamBuffer is small enough to stay in cache between the read, the
	// checksum and the caller.
	streamBuffer = 256 << 10
	// streamAlign is the modulus in which a byte's address equals its offset in
	// the file, so that arrays are as aligned as the writer left them.
	streamAlign = 64
)

// ErrNoRecords reports a file whose index lists no records.
var ErrNoRecords = errors.New("the file holds no records")

// Stream reads the records of a file in one pass. After an error it is of no use.
type Stream struct {
	// Index has records.
	Index *Index

	in       io.Reader
	buf      []byte
	from, to int    // the bytes of buf that are read and not yet taken
	offset   uint64 // of buf[from] in the file
	fileSize uint64

	begun   uint64 // frames so far
	frame   Frame
	frameAt uint64
	left    uint64 // of the current record
	pieces  *xxh3.Hasher
}

// NewStream reads up to the first record.
func NewStream(in io.Reader, o format.Options) (*Stream, error) {
	s := &Stream{in: in, fileSize: HeaderSize, pieces: xxh3.New()}
	head, err := s.take(HeaderSize)
	if err != nil {
		return nil, err
	}
	if !Detect(head) {
		return nil, format.Malformed(fmt.Errorf("not a .tbop file: it starts with %q", head[:16]))
	}
	h, err := parseHeader(head, o)
	if err != nil {
		return nil, format.Malformed(err)
	}
	s.fileSize = h.FileSize
	encoded, err := s.take(uint64(h.IndexSize))
	if err != nil {
		return nil, err
	}
	if s.Index, err = parseIndex(append([]byte(nil), encoded...), &h, o); err != nil {
		return nil, format.Malformed(err)
	}
	if s.Index.Records == nil {
		return nil, ErrNoRecords
	}
	if s.Index.Records.Count == 0 {
		return s, nil
	}
	return s, s.skip(s.Index.Records.Frames.Offset - s.offset)
}

// Next moves to the next record, if there is one. It passes over what is left of
// the current one without checking it.
func (s *Stream) Next() (bool, error) {
	if err := s.skip(s.left); err != nil {
		return false, err
	}
	s.left = 0
	records := s.Index.Records
	if s.begun == records.Count {
		return false, nil
	}
	s.frameAt = s.offset
	b, err := s.take(FrameSize)
	if err != nil {
		return false, err
	}
	s.frame = readFrame(b)
	s.begun++
	if s.frameAt+s.frame.extent() > records.Frames.Offset+records.Frames.Size {
		return false, &format.CorruptError{Offset: int64(s.frameAt), Size: FrameSize, Part: fmt.Sprintf("record %d", s.Number()), Cause: "a size out of bounds"}
	}
	s.left = uint64(s.frame.Size)
	return true, s.skip(uint64(s.frame.Padding))
}

// Number returns the number of the current record.
func (s *Stream) Number() uint64 { return s.begun - 1 }

// Size returns the size of the current record.
func (s *Stream) Size() uint64 { return uint64(s.frame.Size) }

// Left returns how many bytes of the current record have not been taken.
func (s *Stream) Left() uint64 { return s.left }

// Take returns the next n bytes of the record, at most [Stream.Left], as a view
// that lasts until the next call. With the last byte it checks the record.
func (s *Stream) Take(n uint64) ([]byte, error) {
	b, err := s.take(n)
	if err != nil {
		return nil, err
	}
	var sum uint64
	if n == s.Size() {
		sum = xxh3.Hash(b)
	} else {
		if s.left == s.Size() {
			s.pieces.Reset()
		}
		_, _ = s.pieces.Write(b) // never fails
		if n == s.left {
			sum = s.pieces.Sum64()
		}
	}
	if s.left -= n; s.left == 0 && sum^s.Number() != s.frame.Checksum {
		return nil, recordMismatch(s.frameAt, s.frame.extent(), s.Number())
	}
	return b, nil
}

func (s *Stream) skip(n uint64) error {
	for n > 0 {
		step := min(n, streamBuffer/2)
		if _, err := s.take(step); err != nil {
			return err
		}
		n -= step
	}
	return nil
}

func (s *Stream) take(n uint64) ([]byte, error) {
	if uint64(s.to-s.from) < n {
		if err := s.fill(n); err != nil {
			return nil, err
		}
	}
	end := s.from + int(n)
	b := s.buf[s.from:end:end]
	s.from, s.offset = end, s.offset+n
	return b, nil
}

// fill reads until n bytes are waiting. The buffer grows with the bytes that
// arrive, not with n, which may be a lie.
func (s *Stream) fill(n uint64) error {
	if n > math.MaxInt/2 {
		return fmt.Errorf("%w: %d bytes do not fit in this machine's address space", format.ErrLimit, n)
	}
	s.moveTo(s.buf)
	for waiting := s.to - s.from; waiting < int(n); waiting = s.to - s.from {
		if s.to == len(s.buf) {
			s.moveTo(make([]byte, max(streamBuffer, min(2*waiting, int(n)+int(n)/8))+streamAlign))
		}
		got, err := io.ReadAtLeast(s.in, s.buf[s.to:], 1)
		if errors.Is(err, io.EOF) {
			return cutShort(s.offset+uint64(waiting), max(s.fileSize, s.offset+n))
		} else if err != nil {
			return err
		}
		s.to += got
	}
	return nil
}

// moveTo puts the waiting bytes near the start of buf, and makes that the buffer.
func (s *Stream) moveTo(buf []byte) {
	if buf != nil {
		from := int((s.offset - uint64(cast.Addr(buf))) % streamAlign)
		s.buf, s.from, s.to = buf, from, from+copy(buf[from:], s.buf[s.from:s.to])
	}
}
