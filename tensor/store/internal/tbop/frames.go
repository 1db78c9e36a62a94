package tbop

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/digest"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

const (
	// FrameSize is the size of a [Frame].
	FrameSize = 16
	// digestedSize is how much of a frame counts in the digest: all but the
	// padding, which depends on where the record lies.
	digestedSize = 12
)

var le = binary.LittleEndian

// readFrame decodes a Frame in a form that inlines, since a scan does so for
// every record.
func readFrame(b []byte) Frame {
	return Frame{Checksum: le.Uint64(b), Size: le.Uint32(b[8:]), Padding: le.Uint32(b[12:])}
}

// extent returns the size of a frame with its padding and record.
func (f *Frame) extent() uint64 { return FrameSize + uint64(f.Padding) + uint64(f.Size) }

// Records reads the records of a file.
type Records struct {
	Count           uint64
	Frames, Offsets blocksum.Region
}

// Records returns the file's records, which it must have.
func (f *File) Records() Records {
	e := f.Index.Records
	return Records{e.Count, f.Region(e.Frames), f.Region(e.Offsets)}
}

// Get returns record n, which must be below Count.
func (r *Records) Get(n uint64) ([]byte, error) {
	at, err := r.offset(n)
	if err != nil {
		return nil, err
	}
	record, _, err := r.At(at)
	return record, err
}

func (r *Records) offset(n uint64) (uint64, error) {
	b, err := r.Offsets.View(int64(n)*offsetSize, offsetSize)
	if err != nil {
		return 0, err
	}
	return le.Uint64(b), nil
}

// At returns the record whose frame starts at an offset, and where the next does.
func (r *Records) At(at uint64) (record []byte, next uint64, err error) {
	// A scan of a mapping mostly meets records whose blocks have passed.
	if frames := r.Frames.Data; at < uint64(len(frames)) && uint64(len(frames))-at >= FrameSize {
		frame := readFrame(frames[at:])
		if next = at + frame.extent(); next <= uint64(len(frames)) && r.Frames.Passed(int(at), int(next-at)) {
			return frames[next-uint64(frame.Size) : next : next], next, nil
		}
	}
	framed, frame, err := r.framed(at)
	if err != nil {
		return nil, 0, err
	}
	return framed[len(framed)-int(frame.Size):], at + uint64(len(framed)), nil
}

// framed returns the frame at an offset with its padding and record.
func (r *Records) framed(at uint64) (b []byte, frame Frame, err error) {
	size := uint64(r.Frames.Size)
	if at > size || size-at < FrameSize {
		return nil, frame, r.damaged("a frame out of bounds")
	}
	if r.Frames.Lent() {
		b = r.Frames.Data[at:] // the check below covers it
	} else if b, err = r.Frames.View(int64(at), FrameSize); err != nil {
		return nil, frame, err
	}
	frame = readFrame(b)
	// A damaged size may pass the end, and then its block's checksum says where.
	if b, err = r.Frames.View(int64(at), int64(min(frame.extent(), size-at))); err == nil && frame.extent() > size-at {
		err = r.damaged("a record out of bounds")
	}
	return b, frame, err
}

// Verify checks that the frames lie end to end where the offsets say, and that
// each has its record's checksum. It returns the records' sum for the digest.
func (r *Records) Verify() (sum digest.Sum, err error) {
	var at uint64
	hash := xxh3.New()
	for n := range r.Count {
		if stored, err := r.offset(n); err != nil || stored != at {
			return sum, cmp.Or(err, r.damaged(fmt.Sprintf("a wrong offset for record %d", n)))
		}
		framed, frame, err := r.framed(at)
		if err != nil {
			return sum, err
		}
		if frame.Checksum != xxh3.Hash(framed[len(framed)-int(frame.Size):])^n {
			return sum, recordMismatch(uint64(r.Frames.Offset)+at, frame.extent(), n)
		}
		_, _ = hash.Write(framed[:digestedSize]) // never fails
		at += frame.extent()
	}
	if at != uint64(r.Frames.Size) {
		return sum, r.damaged("stray data after the last record")
	}
	return hash.Sum128().Bytes(), nil
}

func (r *Records) damaged(cause string) error {
	return &format.CorruptError{Offset: r.Frames.Offset, Size: r.Frames.Size, Part: "the records", Cause: cause}
}

func recordMismatch(offset, size, n uint64) error {
	return mismatch(int64(offset), int64(size), fmt.Sprintf("record %d", n))
}
