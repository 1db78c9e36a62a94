package partial

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/filelock"
)

// docs/download-formats.md specifies the journal.
const (
	journalName = "journal"
	// DataPrefix starts the name of each file that the journal describes.
	DataPrefix = "data-"

	magic      = "TBOPPART\x01\x00\x00\x00\x00\x00\x00\x00" // with the version
	headerSize = len(magic) + len(Identity{})
	recordSize = 24
	// maxRecord is the most bytes that a record covers, and so that one damaged byte costs.
	maxRecord = 4 << 20
	// flushTime is the longest that bytes stay without a record.
	flushTime = 250 * time.Millisecond
)

// An Identity is a hash of all that decides which bytes a download has.
type Identity [16]byte

// A Journal lists the ranges of a download that have been written, each with a checksum.
// Nothing is synced, since the checksums show what a crash of the machine has lost.
type Journal struct {
	// Discarded is set if the folder held another download, or an unreadable one.
	Discarded bool

	dir      string
	identity Identity
	file     *os.File
	stop     chan struct{}
	stopped  sync.WaitGroup

	mu   sync.Mutex
	end  int64          // of the file's whole records
	open map[place]*run // by their ends
	err  error
}

type place struct {
	tensor int
	offset int64
}

// A run is bytes that have been written end to end, and have no record yet.
type run struct {
	start int64
	hash  xxh3.Hasher
}

// Open opens the journal in the folder dir, which it makes if need be, and locks it.
// Unless the journal is of the same identity, it empties the folder. Close the journal.
func Open(dir string, identity Identity) (*Journal, error) {
	if err := os.Mkdir(dir, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	file, err := lock(filepath.Join(dir, journalName))
	if err != nil {
		return nil, err
	}
	j := &Journal{dir: dir, identity: identity, file: file, stop: make(chan struct{}), open: map[place]*run{}}
	if err := j.readHeader(); err != nil {
		file.Close()
		return nil, err
	}
	j.stopped.Go(j.flushOften)
	return j, nil
}

// lock opens and locks the file that is at path, and not one that its last holder has removed.
func lock(path string) (*os.File, error) {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := filelock.Try(path)
	if err != nil {
		return nil, err
	}
	held, _ := file.Stat()
	if current, _ := os.Lstat(path); held == nil || current == nil || !os.SameFile(held, current) {
		file.Close()
		return nil, &fs.PathError{Op: "lock", Path: path, Err: filelock.ErrHeld}
	}
	return file, nil
}

func (j *Journal) readHeader() error {
	info, err := j.file.Stat()
	if err != nil {
		return err
	}
	want, got := append([]byte(magic), j.identity[:]...), make([]byte, headerSize)
	if _, err := j.file.ReadAt(got, 0); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if size := info.Size(); size >= int64(headerSize) && bytes.Equal(got, want) {
		j.end = size - (size-int64(headerSize))%recordSize
		return nil
	}
	j.Discarded, j.end = info.Size() > 0, int64(headerSize)
	if err := errors.Join(j.file.Truncate(0), j.removeData()); err != nil {
		return err
	}
	_, err = j.file.WriteAt(want, 0)
	return err
}

// removeData removes the files that the journal describes, and no others.
func (j *Journal) removeData() error {
	entries, err := os.ReadDir(j.dir)
	for _, e := range entries {
		if number, ok := strings.CutPrefix(e.Name(), DataPrefix); ok && strings.Trim(number, "0123456789") == "" {
			err = errors.Join(err, os.Remove(filepath.Join(j.dir, e.Name())))
		}
	}
	return err
}

// begin starts the checksum of a record, which ties its bytes to their place and download.
func (j *Journal) begin(hash *xxh3.Hasher, at place) {
	hash.Reset()
	_, _ = hash.Write(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(j.identity[:], uint32(at.tensor)), uint64(at.offset)))
}

// Check reads back the bytes of each record, in tensors of the given sizes, and calls
// intact for those that match their checksum. It returns the number of the others.
func (j *Journal) Check(ctx context.Context, sizes []int64, read func(tensor int, p []byte, offset int64) error, intact func(tensor int, offset, size int64)) (damaged int, err error) {
	left := (j.end - int64(headerSize)) / recordSize
	if left == 0 {
		return 0, nil
	}
	records := bufio.NewReader(io.NewSectionReader(j.file, int64(headerSize), math.MaxInt64-int64(headerSize)))
	var record [recordSize]byte
	var hash xxh3.Hasher
	buffer := make([]byte, maxRecord)
	for le := binary.LittleEndian; left > 0; left-- {
		if _, err := io.ReadFull(records, record[:]); err != nil || ctx.Err() != nil {
			return 0, errors.Join(err, ctx.Err())
		}
		tensor, size, offset := uint64(le.Uint32(record[:])), int64(le.Uint32(record[4:])), int64(le.Uint64(record[8:]))
		if tensor >= uint64(len(sizes)) || size == 0 || size > maxRecord || offset < 0 || offset > sizes[tensor]-size {
			damaged++
			continue
		}
		if err := read(int(tensor), buffer[:size], offset); err != nil {
			return 0, err
		}
		j.begin(&hash, place{int(tensor), offset})
		if _, _ = hash.Write(buffer[:size]); hash.Sum64() == le.Uint64(record[16:]) {
			intact(int(tensor), offset, size)
		} else {
			damaged++
		}
	}
	return damaged, nil
}

// Note records bytes that have been written, at once or within a quarter of a second. It
// is safe for concurrent use.
func (j *Journal) Note(tensor int, offset int64, data []byte) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	for at := (place{tensor, offset}); len(data) > 0; {
		r := j.open[at]
		if delete(j.open, at); r == nil {
			r = &run{start: at.offset}
			j.begin(&r.hash, at)
		}
		n := min(len(data), int(r.start+maxRecord-at.offset))
		_, _ = r.hash.Write(data[:n])
		if data, at.offset = data[n:], at.offset+int64(n); at.offset-r.start == maxRecord || j.open[at] != nil {
			j.write(r.appendRecord(nil, at))
		} else {
			j.open[at] = r
		}
	}
	return j.err
}

func (r *run) appendRecord(b []byte, end place) []byte {
	le := binary.LittleEndian
	b = le.AppendUint32(le.AppendUint32(b, uint32(end.tensor)), uint32(end.offset-r.start))
	return le.AppendUint64(le.AppendUint64(b, uint64(r.start)), r.hash.Sum64())
}

func (j *Journal) write(records []byte) {
	if j.err == nil && len(records) > 0 {
		_, j.err = j.file.WriteAt(records, j.end)
		j.end += int64(len(records))
	}
}

func (j *Journal) flushOften() {
	tick := time.NewTicker(flushTime)
	defer tick.Stop()
	for last := false; !last; {
		select {
		case <-tick.C:
		case <-j.stop:
			last = true
		}
		j.mu.Lock()
		var records []byte
		for end, r := range j.open {
			records = r.appendRecord(records, end)
		}
		clear(j.open)
		j.write(records)
		j.mu.Unlock()
	}
}

// Close records what has been noted and unlocks the folder. It removes the folder instead
// unless keep is set and there is something to keep. No Note may be running.
func (j *Journal) Close(keep bool) {
	close(j.stop)
	j.stopped.Wait()
	if keep && j.end > int64(headerSize) {
		j.file.Close()
		return
	}
	// Whatever stays behind is checked before it is used.
	_ = j.removeData()
	err := os.Remove(j.file.Name())
	if j.file.Close(); err != nil { // Windows removes no open file
		_ = os.Remove(j.file.Name())
	}
	_ = os.Remove(j.dir)
}
