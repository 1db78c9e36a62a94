package parquet

import (
	"encoding/binary"

	"github.com/parquet-go/bitpack"

	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

var errShortPage = column.Malformed("a page has fewer values than it announces")

// step is how many levels or values are decoded at a time, whatever a page announces.
const step = 2048

// runs decodes Parquet's hybrid of repeated values and bit-packed groups of eight.
// The data has spare capacity for bitpack.
type runs struct {
	data  []byte
	width uint // at most 32

	left   int // values of the current run
	packed bool
	value  int32
	// A group of which only a part has been read.
	group [8]int32
	spare int
}

// nextRun reads a run's header.
func (r *runs) nextRun() error {
	header, n := binary.Uvarint(r.data)
	if n <= 0 || header>>1 > 1<<31-1 {
		return errShortPage
	}
	r.data, r.packed, r.left = r.data[n:], header&1 == 1, int(header>>1)
	if r.packed {
		// Some writers leave out the padding of the last group.
		count := min(int64(r.left)*8, 1<<31-8)
		if r.width > 0 {
			count = min(count, int64(len(r.data))*8/int64(r.width))
		}
		r.left = int(count)
		return nil
	}
	size := int(r.width+7) / 8
	if len(r.data) < size {
		return errShortPage
	}
	var value [4]byte
	copy(value[:], r.data[:size])
	r.value, r.data = int32(binary.LittleEndian.Uint32(value[:])), r.data[size:]
	return nil
}

// unpack reads some values of a bit-packed run, and returns how many.
func (r *runs) unpack(dst []int32) int {
	n := min(len(dst), r.left)
	if r.spare == 0 && n >= 8 {
		n &^= 7
		r.unpackGroups(dst[:n])
	} else {
		if r.spare == 0 {
			r.unpackGroups(r.group[:])
			r.spare = 8
		}
		n = copy(dst[:n], r.group[8-r.spare:])
		r.spare -= n
	}
	if r.left -= n; r.left == 0 {
		r.spare = 0
	}
	return n
}

func (r *runs) unpackGroups(dst []int32) {
	if r.width == 0 {
		clear(dst)
		return
	}
	bitpack.Unpack(dst, r.data[:cap(r.data)], r.width)
	r.data = r.data[min(len(dst)/8*int(r.width), len(r.data)):]
}

// read fills dst.
func (r *runs) read(dst []int32) error {
	for len(dst) > 0 {
		switch {
		case r.left == 0:
			if err := r.nextRun(); err != nil {
				return err
			}
		case r.packed:
			dst = dst[r.unpack(dst):]
		default:
			n := min(len(dst), r.left)
			for i := range dst[:n] {
				dst[i] = r.value
			}
			dst, r.left = dst[n:], r.left-n
		}
	}
	return nil
}

// readBytes fills dst with values of at most eight bits. scratch is as long as dst.
func (r *runs) readBytes(dst []byte, scratch []int32) error {
	for len(dst) > 0 {
		switch {
		case r.left == 0:
			if r.width == 1 {
				if dst = r.readShortRuns(dst); len(dst) == 0 {
					return nil
				}
			}
			if err := r.nextRun(); err != nil {
				return err
			}
		case r.packed && r.width == 1 && r.spare == 0 && min(len(dst), r.left) >= 8:
			groups := min(len(dst), r.left) / 8
			for i, bits := range r.data[:groups] {
				binary.LittleEndian.PutUint64(dst[8*i:], bytesOfBits(bits))
			}
			dst, r.data, r.left = dst[8*groups:], r.data[groups:], r.left-8*groups
		case r.packed:
			n := r.unpack(scratch[:len(dst)])
			for i, v := range scratch[:n] {
				dst[i] = byte(v)
			}
			dst = dst[n:]
		default:
			if r.value>>r.width != 0 {
				return column.Malformed("a page has the value %d where %d bits are allowed", r.value, r.width)
			}
			n := min(len(dst), r.left)
			dst[0] = byte(r.value)
			for done := 1; done < n; done *= 2 {
				copy(dst[done:n], dst[:done])
			}
			dst, r.left = dst[n:], r.left-n
		}
	}
	return nil
}

const eachByte = 0x0101010101010101

// bytesOfBits moves bit i to the lowest bit of byte i.
func bytesOfBits(bits byte) uint64 {
	return (uint64(bits)*eachByte&0x8040201008040201 + 0x7F*eachByte) >> 7 & eachByte
}

// readShortRuns reads whole runs of one-bit values for as long as they have headers of
// one byte, and returns the rest of dst. The repetition levels of an embedding are two
// such runs a row.
func (r *runs) readShortRuns(dst []byte) []byte {
	data := r.data
	for len(data) >= 2 && data[0] < 0x80 {
		count := int(data[0] >> 1)
		if data[0]&1 == 1 {
			if len(data) <= count || len(dst) < 8*count {
				break
			}
			for i, bits := range data[1:][:count] {
				binary.LittleEndian.PutUint64(dst[8*i:], bytesOfBits(bits))
			}
			dst, data = dst[8*count:], data[1+count:]
			continue
		}
		if data[1] > 1 || len(dst) < count+7 {
			break
		}
		for i := 0; i < count; i += 8 {
			binary.LittleEndian.PutUint64(dst[i:], uint64(data[1])*eachByte)
		}
		dst, data = dst[count:], data[2:]
	}
	r.data = data
	return dst
}

// deltas decodes DELTA_BINARY_PACKED. The data has spare capacity for bitpack.
type deltas struct {
	data           []byte
	perMini, minis uint64 // values in a miniblock, and miniblocks in a block
	left           uint64 // values not yet unpacked
	last, minDelta int64
	widths         []byte // of the block's miniblocks that are to come
	mini           []byte // the rest of the current miniblock
	miniLeft       uint64
	width          uint
	buf            [32]int64
	next, end      int // the values in buf that have not been read
}

func (d *deltas) reset(data []byte) error {
	*d = deltas{}
	if len(data) == 0 { // a page of nulls
		return nil
	}
	var header [3]uint64
	for i := range header {
		v, n := binary.Uvarint(data)
		if n <= 0 || v > 1<<31-1 {
			return errShortPage
		}
		header[i], data = v, data[n:]
	}
	first, n := binary.Varint(data)
	if n <= 0 || header[0] == 0 || header[1] == 0 || header[0]%(32*header[1]) != 0 {
		return column.Malformed("a page of deltas has a damaged header")
	}
	d.data, d.perMini, d.minis, d.last = data[n:], header[0]/header[1], header[1], first
	if header[2] > 0 {
		d.left, d.buf[0], d.end = header[2]-1, first, 1
	}
	return nil
}

func (d *deltas) nextMiniblock() error {
	if len(d.widths) == 0 {
		minDelta, n := binary.Varint(d.data)
		if n <= 0 || d.minis > uint64(len(d.data)-n) {
			return errShortPage
		}
		d.minDelta, d.widths, d.data = minDelta, d.data[n:][:d.minis], d.data[n:][d.minis:]
	}
	d.width, d.widths, d.miniLeft = uint(d.widths[0]), d.widths[1:], min(d.perMini, d.left)
	if d.width > 64 || (d.miniLeft*uint64(d.width)+7)/8 > uint64(len(d.data)) {
		return errShortPage
	}
	size := min(d.perMini/8*uint64(d.width), uint64(len(d.data)))
	d.mini, d.data = d.data[:size], d.data[size:]
	return nil
}

// value returns the next value.
func (d *deltas) value() (int64, error) {
	if d.next == d.end {
		if err := d.unpack(); err != nil {
			return 0, err
		}
	}
	d.next++
	return d.buf[d.next-1], nil
}

func (d *deltas) unpack() error {
	if d.left == 0 {
		return errShortPage
	}
	if d.miniLeft == 0 {
		if err := d.nextMiniblock(); err != nil {
			return err
		}
	}
	values := d.buf[:min(32, d.miniLeft)]
	if d.width == 0 {
		clear(values)
	} else {
		bitpack.Unpack(values, d.mini[:cap(d.mini)], d.width)
		d.mini = d.mini[min(4*int(d.width), len(d.mini)):]
	}
	for i, v := range values {
		d.last += d.minDelta + v
		values[i] = d.last
	}
	d.next, d.end = 0, len(values)
	d.left, d.miniLeft = d.left-uint64(d.end), d.miniLeft-uint64(d.end)
	return nil
}

// rest returns the bytes after the last value. It is for a decoder that was just reset.
func (d deltas) rest() ([]byte, error) {
	for ; d.left > 0; d.left -= d.miniLeft {
		if err := d.nextMiniblock(); err != nil {
			return nil, err
		}
	}
	return d.data, nil
}
