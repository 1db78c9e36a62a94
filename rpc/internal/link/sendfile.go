package link

import (
	"io"
	"os"
	"runtime"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/mmap"
)

// minSendfile is the size from which sparing a copy is worth further system calls.
const minSendfile = 32 << 10

// A FileRange is mapped memory, with the place in its file that it shows.
type FileRange struct {
	Data   []byte
	File   *os.File
	Offset int64 // of Data in File
}

// locate returns the offset in the file of p, if p is large and lies within r.
func (r *FileRange) locate(p []byte) (offset int64, ok bool) {
	if len(p) < minSendfile || len(p) > len(r.Data) || r.File == nil {
		return 0, false
	}
	start := cast.Addr(p) - cast.Addr(r.Data)
	return r.Offset + int64(start), start <= uintptr(len(r.Data)-len(p))
}

// CanSendFile reports whether SetSource has any effect.
func (c *Conn) CanSendFile() bool { return runtime.GOOS == "linux" && c.direct }

// SetSource makes WriteBuffers send the large pieces within source from its file.
func (c *Conn) SetSource(source FileRange) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.source = source
}

func (c *Conn) currentSource() FileRange {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.source
}

// ToPrefault returns the end of p whose pages must be in memory before WriteBuffers.
// A plain socket takes all but the last maxRawCall bytes in system calls that may wait
// for a page, and a piece of the source is not read from memory at all.
func (c *Conn) ToPrefault(p []byte) ([]byte, error) {
	if inFile, err := c.inFile(p); inFile {
		return nil, err
	}
	if c.direct {
		p = p[max(len(p)-maxRawCall, 0):]
	}
	return p, nil
}

// inFile reports whether WriteBuffers will send p from a file, without reading its
// memory. It returns [mmap.ErrFault] if the file no longer holds the end of p.
func (c *Conn) inFile(p []byte) (bool, error) {
	if len(p) < minSendfile {
		return false, nil
	}
	source := c.currentSource()
	offset, ok := source.locate(p)
	if !ok {
		return false, nil
	}
	var last [1]byte
	_, err := source.File.ReadAt(last[:], offset+int64(len(p))-1)
	if err == io.EOF {
		err = mmap.ErrFault
	}
	return true, err
}
