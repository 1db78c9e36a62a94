package gguf

import (
	"encoding/binary"
	"fmt"
	"math/bits"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// A reader takes values from the header. It keeps its first error, and gives
// zeros after that.
type reader struct {
	data      []byte
	at        int
	limit     int64
	bigEndian bool
	countSize int
	err       error
}

// newReader returns a reader that has passed the magic number and the version.
func newReader(data []byte, limit int64) reader {
	r := reader{data: data, limit: limit, countSize: 8}
	r.bytes(uint64(len(magic)))
	version := uint32(r.uint(4))
	if version&0xFFFF == 0 { // nothing else marks the byte order
		r.bigEndian, version = true, bits.ReverseBytes32(version)
	}
	if version < 1 || version > 3 {
		r.fail("GGUF version %d is not one of 1, 2 and 3", version)
	}
	if version == 1 {
		r.countSize = 4
	}
	return r
}

func (r *reader) fail(cause string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf(cause, args...)
	}
}

func (r *reader) bytes(n uint64) []byte {
	switch {
	case r.err != nil:
	case n > uint64(len(r.data)-r.at):
		r.fail("cut short: the header needs %d bytes at offset %d, and the file has %d", n, r.at, len(r.data))
	case uint64(r.at)+n > uint64(r.limit):
		r.err = format.LimitError("the header's size so far", uint64(r.at)+n, r.limit, "WithMaxHeaderSize")
	default:
		r.at += int(n)
		return r.data[r.at-int(n) : r.at]
	}
	return nil
}

// uint reads a number of 1 to 8 bytes.
func (r *reader) uint(size int) uint64 {
	var word [8]byte
	if r.bigEndian {
		copy(word[8-size:], r.bytes(uint64(size)))
		return binary.BigEndian.Uint64(word[:])
	}
	copy(word[:], r.bytes(uint64(size)))
	return binary.LittleEndian.Uint64(word[:])
}

func (r *reader) count() uint64 { return r.uint(r.countSize) }

func (r *reader) text() []byte { return r.bytes(r.count()) }
