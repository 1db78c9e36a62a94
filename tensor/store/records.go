package store

import (
	"fmt"
	"iter"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
	"github.com/tensorbop/tensorbop/wire"
)

func checkType(r wire.NamedRecord, want string) error {
	if got := r.BebopName(); got != want {
		return fmt.Errorf("%w: the records are %s, not %s", ErrRecordType, want, got)
	}
	return nil
}

// Records reads the records of a file made by [CreateRecords], checking their
// checksums first. It is safe for concurrent use.
//
// The strings and numeric arrays of a decoded record are read-only views, valid
// until the file is closed, so a record of any size takes no memory for them.
// Each method's decoder sets limits and an arena, and may be nil.
type Records struct {
	file     *File
	typeName string
	frames   tbop.Records
	keys     *Keys
}

// Records returns the file's records, or an error that matches [ErrNoRecords].
func (f *File) Records() (*Records, error) {
	if f.records == nil {
		return nil, inFile(f.name, ErrNoRecords)
	}
	f.tbop.Checker.Prepare()
	return f.records, nil
}

// Type returns the full name of the records' type.
func (rs *Records) Type() string { return rs.typeName }

// Len returns the number of records.
func (rs *Records) Len() int64 { return int64(rs.frames.Count) }

// Keys returns the records' keys, or nil if they have none.
func (rs *Records) Keys() *Keys { return rs.keys }

// Bytes returns the encoding of record n, for decoding as any type. It is a
// read-only view, valid until the file is closed.
func (rs *Records) Bytes(n int64) (encoded []byte, err error) {
	err = rs.file.read(func() error {
		encoded, err = rs.bytes(n)
		return err
	})
	return encoded, err
}

func (rs *Records) bytes(n int64) ([]byte, error) {
	if uint64(n) >= rs.frames.Count {
		return nil, fmt.Errorf("%w: record %d of %d", tensor.ErrRange, n, rs.frames.Count)
	}
	return rs.frames.Get(uint64(n))
}

// Get decodes record n into r, whose strings and numeric arrays are then valid
// until the file is closed.
func (rs *Records) Get(n int64, r wire.NamedRecord, d *wire.Decoder) error {
	return rs.file.read(func() error {
		if err := checkType(r, rs.typeName); err != nil {
			return err
		}
		encoded, err := rs.bytes(n)
		if err != nil {
			return err
		}
		return decodeRecord(n, encoded, r, d)
	})
}

func decodeRecord(n int64, encoded []byte, r wire.NamedRecord, d *wire.Decoder) error {
	if err := d.Decode(encoded, r); err != nil {
		return fmt.Errorf("record %d: %w", n, err)
	}
	return nil
}

// LookupRecord decodes the record with a key into r, if there is one, as
// [Records.Get] does.
func LookupRecord[K Key](rs *Records, key K, r wire.NamedRecord, d *wire.Decoder) (found bool, err error) {
	n, found, err := Find(rs.keys, key)
	if found {
		err = rs.Get(n, r, d)
	}
	return found && err == nil, err
}

// Scan decodes each record in turn into r, as [Records.Get] does, and yields its
// number. An error is the last thing yielded. The file stays open for as long as
// the loop runs. If d has an arena, reset it in the loop to keep memory constant.
func (rs *Records) Scan(r wire.NamedRecord, d *wire.Decoder) iter.Seq2[int64, error] {
	return func(yield func(int64, error) bool) {
		if !rs.file.Retain() {
			yield(0, rs.file.errClosed())
			return
		}
		defer rs.file.Release()
		if err := checkType(r, rs.typeName); err != nil {
			yield(0, inFile(rs.file.name, err))
			return
		}
		var at uint64
		for n := range rs.Len() {
			err := mmap.Guard(func() error {
				encoded, next, err := rs.frames.At(at)
				if err != nil {
					return err
				}
				at = next
				return decodeRecord(n, encoded, r, d)
			})
			if !yield(n, inFile(rs.file.name, err)) || err != nil {
				return
			}
		}
	}
}
