package chunk

import (
	"crypto/subtle"
	"math"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
)

const (
	// Size is the size of every chunk of a part but the last.
	Size = 1 << 20

	// Every so many changed elements of a sparse chunk, or elements of a dense one, is a sample.
	sparseSamples, denseSamples = 127, 1021

	// pieceSize is how much is compared at a time, so that the changed elements are
	// still in the cache when their differences are taken.
	pieceSize = 32 << 10
)

// An Encoder encodes chunks, one at a time. The zero value is ready.
type Encoder struct {
	blocks                     blockWriter
	positions                  []uint32
	gaps, differences, samples []byte
	xor, planes, payload       []byte
}

// Encode compares chunk number index of a part with its old bytes, of which there are as
// many or none. It returns the frame that makes the chunk, valid until the next call, and the
// number of changed elements. If the bytes are equal it returns a frame only if required is set.
func (e *Encoder) Encode(index uint32, old, result []byte, width int, required bool) (kind frame.Kind, payload []byte, changed int) {
	if len(old) == 0 {
		e.begin(index, width)
		e.appendPlanes(result, width, ifPromising)
		e.preferPlain(index, result)
		return frame.New, e.payload, len(result) / width
	}
	changed = e.compare(old, result, width)
	if changed == 0 && !required {
		return 0, nil, 0
	}
	few := changed > 0 && changed <= len(result)/width/8
	kind, when := frame.Sparse, ifMostlyZero
	if !few {
		kind, when = e.choose(old, result, width), ifPromising
	}
	e.begin(index, width)
	switch kind {
	case frame.Sparse:
		e.payload = le.AppendUint32(le.AppendUint32(e.payload, uint32(changed)), uint32(len(e.gaps)))
		e.payload = e.blocks.append(e.payload, e.gaps, when)
		e.appendPlanes(e.differences, width, when)
		e.payload = append(e.payload, e.samples...)
	case frame.Dense:
		e.appendPlanes(e.xor, width, when)
		for at := 0; at < len(old); at += denseSamples * width {
			e.payload = append(e.payload, old[at:at+width]...)
		}
	default:
		e.appendPlanes(result, width, when)
	}
	if !few && e.preferPlain(index, result) {
		kind = frame.New
	}
	return kind, e.payload, changed
}

func (e *Encoder) begin(index uint32, width int) {
	e.payload = append(le.AppendUint32(e.payload[:0], index), byte(width))
}

// compare sets the gaps, differences and samples, and returns the number of changed elements.
func (e *Encoder) compare(old, result []byte, width int) (changed int) {
	e.positions = sized(e.positions, min(len(old), pieceSize)/width)
	gaps, next := e.gaps[:0], uint32(0)
	e.differences, e.samples = e.differences[:0], e.samples[:0]
	for at := 0; at < len(old); at += pieceSize {
		end := min(at+pieceSize, len(old))
		a, b, first := old[at:end], result[at:end], uint32(at/width)
		positions := e.positions[:asm.Diff(e.positions, a, b, width)]
		for _, p := range positions {
			gaps, next = appendGap(gaps, first+p-next), first+p+1
		}
		e.differences = appendDifferences(e.differences, a, b, positions, width)
		for i := (sparseSamples - changed%sparseSamples) % sparseSamples; i < len(positions); i += sparseSamples {
			e.samples = append(e.samples, a[int(positions[i])*width:][:width]...)
		}
		changed += len(positions)
	}
	e.gaps = gaps
	return changed
}

// choose returns the kind whose planes have the least entropy, and sets xor.
func (e *Encoder) choose(old, result []byte, width int) frame.Kind {
	if len(e.gaps) == 0 {
		return frame.New
	}
	e.xor = sized(e.xor, len(old))
	subtle.XORBytes(e.xor, old, result)
	sparse := entropy(e.gaps, 1) + entropy(e.differences, width) + float64(len(e.samples))
	dense := entropy(e.xor, width) + float64(len(old)/denseSamples+width)
	switch whole := entropy(result, width); min(sparse, dense, whole) {
	case whole:
		return frame.New
	case dense:
		return frame.Dense
	}
	return frame.Sparse
}

// entropy estimates the bytes that the planes of elements compress to.
func entropy(elements []byte, width int) (size float64) {
	n := len(elements) / width
	step := n/(16<<10) | 1 // odd, so that it meets every column of the usual matrix
	for b := range width {
		var counts [256]int
		total := 0
		for at := b; at < len(elements); at += step * width {
			counts[elements[at]]++
			total++
		}
		for _, count := range counts {
			if share := float64(count) / float64(total); count > 0 {
				size -= share * math.Log2(share) * float64(n) / 8
			}
		}
	}
	return size
}

func (e *Encoder) appendPlanes(elements []byte, width int, when search) {
	e.planes = split(e.planes, elements, width)
	for i, n := 0, len(elements)/width; i < width; i++ {
		e.payload = e.blocks.append(e.payload, e.planes[i*n:][:n], when)
		if when == ifPromising && e.blocks.repeats { // whole elements repeat, then
			when = always
		}
	}
}

// preferPlain replaces the payload with that of a new chunk of single bytes, if that is
// smaller. Planes do better on numbers, but not on data that repeats whole elements.
func (e *Encoder) preferPlain(index uint32, result []byte) bool {
	if !e.blocks.promising(result, len(e.payload)*21/20) {
		return false
	}
	if e.planes = e.blocks.append(e.planes[:0], result, always); headerSize+len(e.planes) >= len(e.payload) {
		return false
	}
	e.begin(index, 1)
	e.payload = append(e.payload, e.planes...)
	return true
}
