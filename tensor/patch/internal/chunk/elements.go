package chunk

import (
	"bytes"
	"errors"
)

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
		at += uint32(gap)
		dst[i] = at
		named := (uint32(gap) - skip) >> 31 // without a branch, which could not be predicted
		i, at = i+named, at+named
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

// addDifferences adds to the elements of dst, which start at position first, the
// differences in planes. Those are stride apart, and have a byte for each position.
func addDifferences(dst []byte, first uint32, positions []uint32, planes []byte, stride, width int) {
	low := planes[:len(positions)]
	switch width {
	case 1:
		for i, p := range positions {
			dst[p-first] += low[i]>>1 ^ -(low[i] & 1)
		}
	case 2:
		high := planes[stride:][:len(positions)]
		for i, p := range positions {
			z, at := uint16(low[i])|uint16(high[i])<<8, 2*int(p-first)
			b := dst[at : at+2 : at+2]
			le.PutUint16(b, le.Uint16(b)+(z>>1^-(z&1)))
		}
	default:
		for i, p := range positions {
			var z uint64
			for b := range width {
				z |= uint64(planes[b*stride+i]) << (8 * b)
			}
			if d, b := z>>1^-(z&1), dst[width*int(p-first):]; width == 4 {
				le.PutUint32(b, le.Uint32(b)+uint32(d))
			} else {
				le.PutUint64(b, le.Uint64(b)+d)
			}
		}
	}
}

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

// xorPlanes joins planes that are stride apart into elements, and XORs dst with them.
func xorPlanes(dst, planes []byte, stride, width int) {
	n, done := len(dst)/width, 0
	if width == 2 {
		spread := func(v uint32) uint64 { x := uint64(v&0xFFFF) | uint64(v>>16)<<32; return (x | x<<8) & evenBytes }
		for ; done+4 <= n; done += 4 {
			x := spread(le.Uint32(planes[done:])) | spread(le.Uint32(planes[stride+done:]))<<8
			le.PutUint64(dst[2*done:], le.Uint64(dst[2*done:])^x)
		}
	}
	for b := range width {
		for i, plane := done, planes[b*stride:][:n]; i < n; i++ {
			dst[i*width+b] ^= plane[i]
		}
	}
}
