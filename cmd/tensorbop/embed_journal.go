package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/filelock"
)

// docs/embed-format.md specifies the journal.
const (
	journalMagic   = "tensorbop-embed "
	journalVersion = "1 "
	recordHeadSize = 16 // a checksum and a length
	recordBodySize = 24 // the fixed fields that follow
)

// A journal holds the vectors that embed has received. It is never synced: a record that a
// crash has damaged fails its checksum, and is embedded again.
type journal struct {
	file             *os.File
	first, end, size int64 // where the records begin, where those in use end, and the file's size
	width            uint32
	rows, reused     int64
	skipped          int64
	discard          bool // close removes the file
}

// A journalRecord is the answer to one request.
type journalRecord struct {
	sum            uint64 // of the request's lines
	width, skipped uint32
	keys           []string
	data           []byte
}

// openJournal locks the journal at path, and makes it if there is none.
func openJournal(path, settings string) (*journal, error) {
	file, err := filelock.Try(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	j := &journal{file: file}
	if err := j.begin(journalMagic + journalVersion + settings + "\n"); err != nil {
		file.Close()
		return nil, err
	}
	return j, nil
}

func (j *journal) begin(header string) error {
	info, err := j.file.Stat()
	if err != nil {
		return err
	}
	head := make([]byte, min(info.Size(), int64(len(header))+4096))
	if _, err := j.file.ReadAt(head, 0); err != nil {
		return err
	}
	j.first, j.end, j.size = int64(len(header)), int64(len(header)), info.Size()
	found, records, _ := strings.Cut(string(head), "\n")
	earlier, ours := strings.CutPrefix(found, journalMagic+journalVersion)
	switch {
	case found+"\n" == header && records != "":
		return nil
	case !ours && !strings.HasPrefix(header, found):
		return fmt.Errorf("%s is in the way, and is not what this version of embed writes: move it, or choose another output", j.file.Name())
	case records != "":
		return fmt.Errorf("%s was begun with %s, and this run has %s: use the same, or delete the file to start again",
			j.file.Name(), earlier, strings.TrimSpace(header[len(journalMagic+journalVersion):]))
	}
	j.size = j.end
	if _, err := j.file.WriteAt([]byte(header), 0); err != nil {
		return err
	}
	return j.file.Truncate(j.size)
}

// reuse takes the next record of an earlier run, if it is whole and of the lines with this sum.
func (j *journal) reuse(sum uint64, maySkip bool) bool {
	record, end, err := j.read(j.end)
	if err != nil || record.sum != sum || record.skipped > 0 && !maySkip || j.add(record, end) != nil {
		return false
	}
	j.reused += int64(len(record.keys))
	return true
}

func (j *journal) add(r journalRecord, end int64) error {
	if len(r.keys) > 0 {
		if j.rows > 0 && r.width != j.width {
			return fmt.Errorf("the server sent vectors of %d dimensions, and those in %s have %d", r.width, j.file.Name(), j.width)
		}
		j.width = r.width
	}
	j.end, j.rows, j.skipped = end, j.rows+int64(len(r.keys)), j.skipped+int64(r.skipped)
	return nil
}

// append writes a record after those in use, in place of any others.
func (j *journal) append(r journalRecord) error {
	le, keys := binary.LittleEndian, strings.Join(r.keys, "\n")
	b := make([]byte, 8, recordHeadSize+recordBodySize+len(keys)+len(r.data))
	b = le.AppendUint64(le.AppendUint64(b, uint64(cap(b)-recordHeadSize)), r.sum)
	b = le.AppendUint64(le.AppendUint32(le.AppendUint32(b, r.width), r.skipped), uint64(len(keys)))
	b = append(append(b, keys...), r.data...)
	le.PutUint64(b, xxh3.Hash(b[8:]))
	at := j.end
	if err := j.add(r, at+int64(len(b))); err != nil {
		return err
	}
	if j.size > at {
		if err := j.file.Truncate(at); err != nil {
			return err
		}
	}
	j.size = j.end
	_, err := j.file.WriteAt(b, at)
	return err
}

// read returns the record at an offset, and its end. A damaged one is [io.ErrUnexpectedEOF].
func (j *journal) read(at int64) (r journalRecord, end int64, err error) {
	le := binary.LittleEndian
	var head [recordHeadSize]byte
	if _, err := j.file.ReadAt(head[:], at); err != nil {
		return r, 0, endsEarly(err)
	}
	size := le.Uint64(head[8:])
	if size < recordBodySize || size > uint64(max(min(j.size-at, 1<<31-1)-recordHeadSize, 0)) {
		return r, 0, io.ErrUnexpectedEOF
	}
	b := make([]byte, recordHeadSize+size)
	if _, err := j.file.ReadAt(b, at); err != nil {
		return r, 0, endsEarly(err)
	}
	body := b[recordHeadSize:]
	rest, keysSize := body[recordBodySize:], le.Uint64(body[16:])
	if le.Uint64(b) != xxh3.Hash(b[8:]) || keysSize > uint64(len(rest)) {
		return r, 0, io.ErrUnexpectedEOF
	}
	r = journalRecord{sum: le.Uint64(body), width: le.Uint32(body[8:]), skipped: le.Uint32(body[12:]), data: rest[keysSize:]}
	if keysSize > 0 {
		r.keys = strings.Split(string(rest[:keysSize]), "\n")
	}
	return r, at + int64(len(b)), nil
}

func endsEarly(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// close also removes a journal that has no records.
func (j *journal) close() {
	j.file.Close() // first, since Windows removes no open file
	if j.discard || j.size == j.first {
		_ = os.Remove(j.file.Name()) // a leftover does no harm
	}
}
