package tbop

import (
	"math"
	"os"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/store/internal/chunked"
	"github.com/tensorbop/tensorbop/tensor/store/internal/digest"
	"github.com/tensorbop/tensorbop/tensor/store/internal/spool"
	"github.com/tensorbop/tensorbop/wire"
)

// The largest array of a record is aligned, the more strictly the larger it is,
// so that padding stays a small share of the file.
const (
	smallArray, smallAlign = 64, 16
	mediumArray            = 1 << 10 // to minAlign
	largeArrayFactor       = 16      // times the file's alignment, to that
)

// FrameWriter appends records to a new file, in bounded memory.
type FrameWriter struct {
	builder *Builder
	file    *os.File
	out     *chunked.Writer
	start   int64 // of the frames in the file
	size    int64
	offsets spool.Spool

	encoder wire.Encoder
	encoded []byte
	pieces  [][]byte
	head    []byte
	frame   Frame
	hash    *xxh3.Hasher // of a record in pieces
	frames  *xxh3.Hasher // for the digest
}

// Frames starts the records of the file that b lays out. They spill into dir.
func (b *Builder) Frames(file *os.File, dir string) *FrameWriter {
	start := alignUp(b.end, minAlign)
	return &FrameWriter{
		builder: b, file: file, start: start, hash: xxh3.New(), frames: xxh3.New(),
		out:     chunked.NewWriter(file, start, math.MaxInt64-start),
		offsets: spool.Spool{Dir: dir},
		encoder: wire.Encoder{MinBorrow: smallArray},
	}
}

// Encode prepares r for [FrameWriter.Write]. An error leaves the file as it was.
func (w *FrameWriter) Encode(r wire.Record) (err error) {
	w.encoder.Reset()
	if w.encoded, err = w.encoder.Append(w.encoded[:0], r); err != nil {
		return err
	}
	w.pieces = w.encoder.Buffers(w.pieces[:0], w.encoded)
	size := len(w.encoded) + w.encoder.Borrowed()
	w.frame = Frame{Checksum: w.checksum() ^ w.builder.index.Records.Count, Size: uint32(size), Padding: w.padding()}
	w.head, err = wire.Append(w.head[:0], &w.frame)
	w.head = append(w.head, make([]byte, w.frame.Padding)...)
	return err
}

func (w *FrameWriter) checksum() uint64 {
	if len(w.pieces) == 1 {
		return digest.Hash(w.pieces[0])
	}
	w.hash.Reset()
	for _, piece := range w.pieces {
		digest.Write(w.hash, piece)
	}
	return w.hash.Sum64()
}

// padding aligns the largest array, which is the largest piece that the encoder
// left where it lay.
func (w *FrameWriter) padding() uint32 {
	var at, largestAt, largest int64
	for _, piece := range w.pieces {
		size := int64(len(piece))
		if size > largest && cast.Addr(piece)-cast.Addr(w.encoded) >= uintptr(len(w.encoded)) {
			largestAt, largest = at, size
		}
		at += size
	}
	align := int64(1)
	switch {
	case largest >= largeArrayFactor*w.builder.align:
		align = w.builder.align
	case largest >= mediumArray:
		align = minAlign
	case largest >= smallArray:
		align = smallAlign
	}
	return uint32(-(w.start + w.size + FrameSize + largestAt) & (align - 1))
}

// Write appends the record that was last encoded.
func (w *FrameWriter) Write() error {
	defer clear(w.pieces)
	if _, err := w.out.Write(w.head); err != nil {
		return err
	}
	_, _ = w.frames.Write(w.head[:digestedSize]) // never fails
	for _, piece := range w.pieces {
		if _, err := w.out.Write(piece); err != nil {
			return err
		}
	}
	_, err := w.offsets.Write(le.AppendUint64(w.head[:0], uint64(w.size)))
	w.size += int64(w.frame.extent())
	w.builder.index.Records.Count++
	return err
}

// Flush ends the records, which must precede [Builder.Finish].
func (w *FrameWriter) Flush() error {
	if err := w.out.Flush(); err != nil {
		return err
	}
	offsets, err := w.offsets.Reader()
	if err != nil {
		return err
	}
	w.builder.recordsSum = w.frames.Sum128().Bytes()
	e := w.builder.index.Records
	e.Frames = w.builder.reserve(w.size, minAlign)
	e.Offsets, err = w.builder.copyIn(w.file, offsets, offsets.Size())
	return err
}

// Close frees what w holds.
func (w *FrameWriter) Close() { w.offsets.Close() }
