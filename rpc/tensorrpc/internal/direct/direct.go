// Package direct reads a file past the page cache, with O_DIRECT.
package direct

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
)

// Block is the multiple that offsets, lengths and addresses are kept to. It suits
// disks with sectors of 512 and of 4096 bytes.
const Block = 4096

const windowSize = 1<<20 + Block

// A Reader reads one file after another. The zero Reader has none.
type Reader struct {
	of     *os.File // the file that is being read
	file   *os.File // of, opened for direct reads; nil if that was refused
	buffer []byte
	window []byte // the part of buffer that holds the file from start on
	start  int64
}

// Use makes f the file to read, and reports whether it can be read directly.
func (r *Reader) Use(f *os.File) bool {
	if r.of != f {
		r.Close()
		r.of, r.file = f, open(f)
		// Some file systems accept the flag and then refuse each read.
		if r.file != nil && r.load(0, Block) != nil {
			r.Close()
			r.of = f
		}
	}
	return r.file != nil
}

// Close closes the file. The Reader can be used again.
func (r *Reader) Close() {
	if r.file != nil {
		r.file.Close()
	}
	r.of, r.file, r.window = nil, nil, nil
}

// ReadAligned reads the whole blocks at the start of dst straight from the disk, if
// dst and offset allow that, and returns how many bytes they were.
func (r *Reader) ReadAligned(dst []byte, offset int64) (int, error) {
	size := len(dst) &^ (Block - 1)
	if size == 0 || offset%Block != 0 || !cast.Aligned(dst, Block) {
		return 0, nil
	}
	n, err := readAt(r.file, dst[:size], offset)
	switch {
	case errors.Is(err, syscall.EFAULT): // memory whose pages the kernel cannot pin, such as a device's
		return 0, nil
	case err == nil && n < size:
		err = r.short()
	}
	return n, err
}

// Fetch returns the bytes from offset: size of them, or fewer but a multiple of
// unit. They are valid until the next call. A size of more than a few blocks is
// taken as a sign that the bytes after it are not wanted.
func (r *Reader) Fetch(offset, size, unit int64) ([]byte, error) {
	if offset < r.start || offset+unit > r.start+int64(len(r.window)) {
		want := int64(windowSize)
		if size > 4*Block {
			want = min(want, (offset%Block+size+Block-1)&^(Block-1))
		}
		if err := r.load(offset&^(Block-1), int(want)); err != nil {
			return nil, err
		}
	}
	have := r.start + int64(len(r.window)) - offset
	if have < unit {
		return nil, r.short()
	}
	return r.window[offset-r.start:][:min(size, have-have%unit)], nil
}

func (r *Reader) load(start int64, size int) (err error) {
	if r.buffer == nil {
		if r.buffer, err = arena.Heap().Alloc(windowSize, Block); err != nil {
			return err
		}
	}
	n, err := readAt(r.file, r.buffer[:size], start)
	r.start, r.window = start, r.buffer[:n]
	return err
}

func (r *Reader) short() error { return fmt.Errorf("%s: %w", r.of.Name(), io.ErrUnexpectedEOF) }
