package gguf

import (
	"fmt"
	"math/bits"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

// A reader takes values from the header. It keeps its first error, and gives
// zeros after that.
type reader struct {
	in        *source.Reader
	data      []byte // as much of the file as has been read
	at        int
	limit     int64
	bigEndian bool
	countSize int
	err       error
}

// newReader returns a reader that has passed the magic number and the version.
func newReader(in *source.Reader, limit int64) reader {
	r := reader{in: in, data: in.Lent, limit: limit, countSize: 8}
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
	case n > r.left():
		r.fail("cut short: the header needs %d bytes at offset %d, and the file has %d", n, r.at, r.in.Size)
	case uint64(r.at)+n > uint64(r.limit):
		r.err = format.LimitError("the header's size so far", uint64(r.at)+n, r.limit, "WithMaxHeaderSize")
	case n <= uint64(len(r.data)-r.at) || r.readMore(int64(n)):
		r.at += int(n)
		return r.data[r.at-int(n) : r.at]
	}
	return nil
}

// left returns how many bytes of the file follow.
func (r *reader) left() uint64 { return uint64(r.in.Size) - uint64(r.at) }

// readMore makes the next n bytes part of data. The header does not give its size,
// so each read goes half as far again as those before.
func (r *reader) readMore(n int64) bool {
	have := int64(len(r.data))
	end := max(int64(r.at)+n, have+have/2, 4096)
	if object, _ := r.in.Identity(); object != "" && end > 16<<10 { // each read costs a round trip
		end = max(end, have+256<<10)
	}
	end = min(end, r.in.Size, r.limit)
	var more []byte
	if more, r.err = r.in.View(have, end-have); r.err == nil {
		r.data = append(r.data, more...)
	}
	return r.err == nil
}

// uint reads a number of 1 to 8 bytes.
func (r *reader) uint(size int) uint64 { return recode.Word(r.bytes(uint64(size)), r.bigEndian) }

func (r *reader) count() uint64 { return r.uint(r.countSize) }

func (r *reader) text() []byte { return r.bytes(r.count()) }
