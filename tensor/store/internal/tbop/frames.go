package tbop

import (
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

// Records reads the records of a file in memory.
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
	if err := r.Offsets.Check(int(n)*offsetSize, offsetSize); err != nil {
		return nil, err
	}
	record, _, err := r.At(le.Uint64(r.Offsets.Data[n*offsetSize:]))
	return record, err
}

// At returns the record whose frame starts at an offset, and where the next does.
func (r *Records) At(at uint64) (record []byte, next uint64, err error) {
	frames := r.Frames.Data
	if at > uint64(len(frames)) || uint64(len(frames))-at < FrameSize {
		return nil, 0, r.damaged("a frame out of bounds")
	}
	frame := readFrame(frames[at:])
	next = at + frame.extent()
	// A damaged size may pass the end, and then its block's checksum says where.
	if err := r.Frames.Check(int(at), int(min(next, uint64(len(frames)))-at)); err != nil {
		return nil, 0, err
	}
	if next > uint64(len(frames)) {
		return nil, 0, r.damaged("a record out of bounds")
	}
	return frames[next-uint64(frame.Size) : next : next], next, nil
}

// Verify checks that the frames lie end to end where the offsets say, and that
// each has its record's checksum. It returns the records' sum for the digest.
func (r *Records) Verify() (sum digest.Sum, err error) {
	var at uint64
	hash := xxh3.New()
	for n := range r.Count {
		if le.Uint64(r.Offsets.Data[n*offsetSize:]) != at {
			return sum, r.damaged(fmt.Sprintf("a wrong offset for record %d", n))
		}
		record, next, err := r.At(at)
		if err != nil {
			return sum, err
		}
		frame := r.Frames.Data[at:]
		if readFrame(frame).Checksum != digest.Hash(record)^n {
			return sum, recordMismatch(uint64(r.Frames.Offset)+at, next-at, n)
		}
		_, _ = hash.Write(frame[:digestedSize]) // never fails
		at = next
	}
	if at != uint64(len(r.Frames.Data)) {
		return sum, r.damaged("stray data after the last record")
	}
	return hash.Sum128().Bytes(), nil
}

func (r *Records) damaged(cause string) error {
	return &format.CorruptError{Offset: int64(r.Frames.Offset), Size: int64(len(r.Frames.Data)), Part: "the records", Cause: cause}
}

func recordMismatch(offset, size, n uint64) error {
	return mismatch(int64(offset), int64(size), fmt.Sprintf("record %d", n))
}
