package chunk

import (
	"bytes"
	"errors"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
)

// native reports whether stored elements can be used as this CPU's integers, wherever they lie.
const native = cast.LittleEndian && cast.Unaligned

// skip is the gap that names no position.
const skip = 255

// appendGap appends the gaps that pass over n positions and name the next.
func appendGap(gaps []byte, n uint32) []byte {
	for ; n >= skip; n -= skip {
		gaps = append(gaps, skip)
	}
	return append(gaps, byte(n))
}

// positionsOf returns the count positions that gaps name, in dst's memory. They must be below limit.
func positionsOf(dst []uint32, gaps []byte, count, limit int) ([]uint32, error) {
	if len(gaps)-bytes.Count(gaps, []byte{skip}) != count || gaps[len(gaps)-1] == skip {
		return dst, errors.New("the gaps do not match their count")
	}
	dst = sized(dst, count)
	var at, i uint32 // 2^20 gaps cannot overflow them
	for _, gap := range gaps {
		named := (uint32(gap) - skip) >> 31 // without a branch, which could not be predicted
		at += uint32(gap) + named
		dst[i] = at - 1
		i += named
	}
	if int(at) > limit {
		return dst, errors.New("a position lies past the end")
	}
	return dst, nil
}

// load returns element i of b.
func load(b []byte, i, width int) uint64 {
	switch width {
	case 1:
		return uint64(b[i])
	case 2:
		return uint64(le.Uint16(b[2*i:]))
	case 4:
		return uint64(le.Uint32(b[4*i:]))
	}
	return le.Uint64(b[8*i:])
}

// appendDifferences appends, as elements, the zigzag form of result minus old at each position.
func appendDifferences(dst, old, result []byte, positions []uint32, width int) []byte {
	if width == 2 {
		for _, p := range positions {
			d := int16(le.Uint16(result[2*p:]) - le.Uint16(old[2*p:]))
			dst = le.AppendUint16(dst, uint16(d<<1^d>>15))
		}
		return dst
	}
	spare := uint(64 - 8*width)
	for _, p := range positions {
		d := int64(load(result, int(p), width)-load(old, int(p), width)) << spare >> spare
		dst = le.AppendUint64(dst, uint64(d<<1^d>>63))[:len(dst)+width]
	}
	return dst
}

// differencesOf returns the differences whose zigzag forms are in planes, as elements in dst's memory.
func differencesOf(dst, planes []byte, width int) []byte {
	if width == 2 && native {
		n := len(planes) / 2
		dst = sized(dst, len(planes))
		low, high, out := planes[:n], planes[n:][:n], cast.Slice[uint16](dst)[:n]
		for i := range out {
			out[i] = lowDifferences[low[i]] ^ uint16(high[i])<<7
		}
		return dst
	}
	dst = join(dst, planes, width)
	var d [8]byte
	for i := range len(dst) / width {
		z := load(dst, i, width)
		le.PutUint64(d[:], z>>1^-(z&1))
		copy(dst[i*width:], d[:width])
	}
	return dst
}

// lowDifferences has the difference for each zigzag form below 256.
var lowDifferences = func() (table [256]uint16) {
	for z := range uint16(len(table)) {
		table[z] = z>>1 ^ -(z & 1)
	}
	return table
}()

// addDifferences adds a difference to the element of dst at each position. The first
// element of dst has position first.
func addDifferences(dst []byte, first uint32, positions []uint32, differences []byte, width int) {
	if pages := len(dst) / pageSize; len(positions) >= pages {
		asm.PrefetchRows(dst, 1, pageStarts[:pages]) // so that the page walks overlap
	}
	switch {
	case width == 1:
		add(dst, first, positions, differences)
	case width == 2 && native:
		add(cast.Slice[uint16](dst), first, positions, cast.Slice[uint16](differences))
	case width == 4 && native:
		add(cast.Slice[uint32](dst), first, positions, cast.Slice[uint32](differences))
	default:
		var sum [8]byte
		for i, p := range positions {
			at := int(p - first)
			le.PutUint64(sum[:], load(dst, at, width)+load(differences, i, width))
			copy(dst[at*width:], sum[:width])
		}
	}
}

// add waits for memory, not for the CPU. The fewer instructions an element takes, the more
// loads are in flight.
func add[T uint8 | uint16 | uint32](dst []T, first uint32, positions []uint32, differences []T) {
	differences = differences[:len(positions)]
	for i, p := range positions {
		dst[p-first] += differences[i]
	}
}

const pageSize = 4096

// pageStarts has the offset of each page of a chunk.
var pageStarts = func() (offsets [Size / pageSize]int64) {
	for i := range offsets {
		offsets[i] = int64(i) * pageSize
	}
	return offsets
}()

// evenBytes has the even bytes of a word.
const evenBytes = 0x00FF_00FF_00FF_00FF

// split returns the planes of elements, end to end, in dst's memory.
func split(dst, elements []byte, width int) []byte {
	dst = sized(dst, len(elements))
	n, done := len(elements)/width, 0
	switch width {
	case 1:
		done = copy(dst, elements)
	case 2:
		pack := func(x uint64) uint32 { x &= evenBytes; x |= x >> 8; return uint32(x&0xFFFF | x>>32<<16) }
		for ; done+4 <= n; done += 4 {
			x := le.Uint64(elements[2*done:])
			le.PutUint32(dst[done:], pack(x))
			le.PutUint32(dst[n+done:], pack(x>>8))
		}
	}
	for b := range width {
		for i, plane := done, dst[b*n:][:n]; i < n; i++ {
			plane[i] = elements[i*width+b]
		}
	}
	return dst
}

// join is the reverse of split.
func join(dst, planes []byte, width int) []byte {
	dst = sized(dst, len(planes))
	n, done := len(planes)/width, 0
	switch width {
	case 1:
		done = copy(dst, planes)
	case 2:
		spread := func(v uint32) uint64 { x := uint64(v&0xFFFF) | uint64(v>>16)<<32; return (x | x<<8) & evenBytes }
		for low, high, out := planes[:n], planes[n:], dst; len(low) >= 4 && len(high) >= 4 && len(out) >= 8; done += 4 {
			le.PutUint64(out, spread(le.Uint32(low))|spread(le.Uint32(high))<<8)
			low, high, out = low[4:], high[4:], out[8:]
		}
	}
	for b := range width {
		for i, plane := done, planes[b*n:][:n]; i < n; i++ {
			dst[i*width+b] = plane[i]
		}
	}
	return dst
}
