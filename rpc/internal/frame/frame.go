// Package frame reads and writes the frames of Bebop RPC on a byte stream:
//
//	length uint32 | flags byte | stream id uint32 | payload | cursor uint64
//
// Numbers are little-endian. The length counts only the payload, and the cursor
// is there only with the flag Cursor.
package frame

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// The sizes of the parts around a payload.
const (
	HeaderSize = 9
	CursorSize = 8
)

// Flags are the bits of a frame's header.
type Flags byte

// The flags. Higher bits are sent as zero and ignored.
const (
	End Flags = 1 << iota
	Error
	Compressed
	Trailer
	Cursor

	known = End | Error | Compressed | Trailer | Cursor
)

// ErrMalformed reports bytes that break the protocol. The connection that
// carried them cannot be used again.
var ErrMalformed = errors.New("malformed frame")

// A Header is the start of a frame.
type Header struct {
	Length uint32
	Flags  Flags
	Stream uint32
}

// Has reports whether any of the flags is set.
func (h Header) Has(flags Flags) bool { return h.Flags&flags != 0 }

// Append appends the header's bytes to b.
func (h Header) Append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint32(b, h.Length)
	b = append(b, byte(h.Flags))
	return binary.LittleEndian.AppendUint32(b, h.Stream)
}

// Rest returns the number of bytes that follow the header: payload and cursor.
func (h Header) Rest() int64 {
	if h.Has(Cursor) {
		return int64(h.Length) + CursorSize
	}
	return int64(h.Length)
}

// Parse decodes the header at the start of b, which has HeaderSize bytes or more.
func Parse(b []byte) (Header, error) {
	_ = b[HeaderSize-1]
	flags := Flags(b[4]) & known
	var err error
	if flags&(Error|Trailer) != 0 {
		err = checkLast(b[4])
	}
	return Header{binary.LittleEndian.Uint32(b), flags, binary.LittleEndian.Uint32(b[5:])}, err
}

// checkLast checks the flags of a frame that has Error or Trailer.
func checkLast(flags byte) error {
	if last := Flags(flags) & (End | Error | Trailer); last != End|Error && last != End|Trailer {
		return fmt.Errorf("%w: flags %#02x: ERROR and TRAILER each need END_STREAM, and exclude each other", ErrMalformed, flags)
	}
	return nil
}
