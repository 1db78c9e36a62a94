package rpc

import (
	"errors"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/wire"
)

// A sender writes one side of a call.
type sender struct {
	w      *frame.Writer
	stream uint32
	codec  Compressor
	packed Raw // the compressed message that is being written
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
	f := frame.Frame{Record: m, Size: size, Flags: flags, Stream: s.stream, Cursor: cursor}
	if s.codec != nil && size >= minCompress {
		plain, packed := frame.GetBuffer(size), frame.GetBuffer(size)
		defer plain.Free()
		defer packed.Free()
		err := encode(plain, m)
		if err != nil {
			return err
		}
		if packed.B, err = s.codec.Compress(packed.B, plain.B); err != nil {
			return newError(Internal, "cannot compress a message with %s: %w", s.codec.Name(), err)
		}
		if s.packed = plain.B; len(packed.B) < len(plain.B) {
			s.packed, f.Flags = packed.B, flags|frame.Compressed
		}
		defer func() { s.packed = nil }()
		f.Record, f.Size = &s.packed, len(s.packed)
	}
	if err := s.w.Write(&f, when); err != nil {
		if e, ok := errors.AsType[*frame.EncodeError](err); ok {
			return cannotEncode(e.Err)
		}
		return err
	}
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

// encode appends m, whose memory may fault, to b.
func encode(b *frame.Buffer, m wire.Record) error {
	err := mmap.Guard(func() (err error) {
		b.B, err = wire.Append(b.B, m)
		return err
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
