package rpc

import (
	"errors"
	"sync"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/wire"
)

// A sender writes one side of a call.
type sender struct {
	w      *frame.Writer
	stream uint32
	codec  Compressor
	packed Raw   // the compressed message that is being written
	end    int64 // the frame.Frame.End of the last message
	tally
}

// A tally counts messages, and their bytes as they are on the wire.
type tally struct{ messages, bytes int64 }

// message writes m, whose size is given. The error is an *Error if nothing was
// written, and else the connection's.
func (s *sender) message(m wire.Record, size int, flags frame.Flags, cursor uint64, when frame.When) error {
	if uint(size) > wire.MaxRecordSize {
		return newError(ResourceExhausted, "a message of %d bytes does not fit in a frame: send it as a stream", size)
	}
	var f frame.Frame // set field by field, which is quicker than copying a literal
	f.Record, f.Size, f.Flags, f.Stream, f.Cursor = m, size, flags, s.stream, cursor
	if s.codec != nil && size >= minCompress {
		return s.writeCompressed(&f, when)
	}
	return s.write(&f, when)
}

// writeCompressed writes f compressed, unless that would not shrink it.
func (s *sender) writeCompressed(f *frame.Frame, when frame.When) error {
	plain, packed := frame.GetBuffer(f.Size), frame.GetBuffer(f.Size)
	defer plain.Free()
	defer packed.Free()
	err := encode(plain, f.Record)
	if err != nil {
		return err
	}
	if packed.B, err = s.codec.Compress(packed.B, plain.B); err != nil {
		return newError(Internal, "cannot compress a message with %s: %w", s.codec.Name(), err)
	}
	if s.packed = plain.B; len(packed.B) < len(plain.B) {
		s.packed, f.Flags = packed.B, f.Flags|frame.Compressed
	}
	defer func() { s.packed = nil }()
	f.Record, f.Size = &s.packed, len(s.packed)
	return s.write(f, when)
}

func (s *sender) write(f *frame.Frame, when frame.When) error {
	if err := s.w.Write(f, when); err != nil {
		if e, ok := errors.AsType[*frame.EncodeError](err); ok {
			return cannotEncode(e.Err)
		}
		return err
	}
	s.end = f.End
	s.messages++
	s.bytes += int64(f.Size)
	return nil
}

// control writes a frame that is no message. Its record may be nil.
func (s *sender) control(record wire.Record, flags frame.Flags, when frame.When) error {
	f := frame.Frame{Record: record, Flags: flags, Stream: s.stream}
	if record != nil {
		f.Size = record.SizeBebop()
	}
	return s.w.Write(&f, when)
}

// A pieceEncoder leaves large arrays in place, so that their pages can be brought
// in before they are copied.
type pieceEncoder struct {
	wire.Encoder
	pieces [][]byte
}

var encoders = sync.Pool{New: func() any { return &pieceEncoder{Encoder: wire.Encoder{MinBorrow: 32 << 10}} }}

func (e *pieceEncoder) free() {
	e.Reset()
	clear(e.pieces)
	e.pieces = e.pieces[:0]
	encoders.Put(e)
}

// encode appends m, whose memory may fault, to b.
func encode(b *frame.Buffer, m wire.Record) error {
	e := encoders.Get().(*pieceEncoder)
	defer e.free()
	err := mmap.Guard(func() (err error) {
		if b.B, err = e.Append(b.B, m); err != nil || e.Borrowed() == 0 {
			return err
		}
		rest := frame.GetBuffer(len(b.B)).Append(b.B)
		defer rest.Free()
		e.pieces, b.B = e.Buffers(e.pieces, rest.B), b.B[:0]
		for _, piece := range e.pieces {
			vm.Prefault(piece)
			b.B = append(b.B, piece...)
		}
		return nil
	})
	if err != nil {
		return cannotEncode(err)
	}
	return nil
}

func cannotEncode(err error) *Error { return newError(Internal, "cannot encode a message: %w", err) }

var errNilMessage = &Error{Code: Internal, Detail: "cannot send a nil message"}

// isFault reports whether a write failed because the message's memory did.
func isFault(err error) bool { return err != nil && errors.Is(err, mmap.ErrFault) }
