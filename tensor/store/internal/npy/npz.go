package npy

import (
	"archive/zip"
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"strings"
	"unicode/utf8"

	"github.com/klauspost/compress/flate"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

const (
	maxInflation = 1032      // the most that one byte of deflate stands for
	zipSearch    = 128 << 10 // what package zip may read besides the directory
)

// DetectZip reports whether data starts as a zip archive does, empty or not.
func DetectZip(data []byte) bool {
	return bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("PK\x05\x06"))
}

// An archive is an npz file being read.
type archive struct {
	format.Contents
	in        *source.Reader
	options   format.Options
	budget    *recode.Budget
	unchecked []member // stored members, whose checksums opening does not read
}

// A member is a file in the archive, and where its bytes lie there.
type member struct {
	*zip.File
	offset, size int64
}

// ReadZip parses a file that [DetectZip] accepts. Members that are not arrays of
// numbers are left out with a warning, unless there is nothing else.
func ReadZip(in *source.Reader, o format.Options) (*format.Contents, error) {
	files, err := directory(in, o)
	if err != nil {
		return nil, err
	}
	members, err := locate(in.Size, files)
	if err != nil {
		return nil, err
	}
	a := &archive{in: in, options: o, budget: recode.NewBudget(o)}
	var skipped error
	for _, m := range members {
		if err := a.add(m); errors.As(err, new(notTensor)) {
			a.Warnings = append(a.Warnings, fmt.Sprintf("left out %.200q: %v", m.Name, err))
			skipped = fmt.Errorf("the archive holds no array of numbers: member %.200q: %w", m.Name, err)
		} else if err != nil {
			return nil, fmt.Errorf("member %.200q: %w", m.Name, err)
		}
	}
	if len(a.Tensors) == 0 && skipped != nil {
		return nil, skipped
	}
	a.Verify = a.verify
	return &a.Contents, nil
}

// meteredReader stops package zip from loading a directory of any size.
type meteredReader struct {
	io.ReaderAt
	left int64
}

func (r *meteredReader) ReadAt(p []byte, off int64) (int, error) {
	if r.left -= int64(len(p)); r.left < -zipSearch {
		return 0, format.ErrLimit
	}
	return r.ReaderAt.ReadAt(p, off)
}

func directory(in *source.Reader, o format.Options) ([]*zip.File, error) {
	metered := &meteredReader{in, o.MaxHeader}
	z, err := zip.NewReader(metered, in.Size)
	switch {
	case source.Failed(err):
		return nil, err
	case errors.Is(err, format.ErrLimit):
		return nil, fmt.Errorf("%w: the zip directory is over %d bytes (raise it with store.WithMaxHeaderSize)", err, o.MaxHeader)
	case err != nil && !errors.Is(err, zip.ErrInsecurePath): // no name is used as a path
		return nil, fmt.Errorf("cut short or damaged: cannot read the zip directory at the file's end (%w)", err)
	case len(z.File) > o.MaxTensors:
		return nil, format.TooManyTensors(uint64(len(z.File)), o)
	}
	metered.left = math.MaxInt64
	return z.File, nil
}

// locate finds the bytes of each member. It refuses overlaps before any member
// is read, so that the work stays in proportion to the file.
func locate(fileSize int64, files []*zip.File) (members []member, err error) {
	var extents []format.Extent
	for _, f := range files {
		if strings.HasSuffix(f.Name, "/") || strings.HasPrefix(f.Name, "__MACOSX/") {
			continue
		}
		offset, err := f.DataOffset()
		if err != nil {
			return nil, fmt.Errorf("member %.200q: damaged: cannot read its zip header (%w)", f.Name, err)
		}
		size := f.CompressedSize64
		if offset > fileSize || size > uint64(fileSize-offset) {
			return nil, fmt.Errorf("member %.200q: cut short: it takes %d bytes from offset %d, and the file has %d", f.Name, size, offset, fileSize)
		}
		members = append(members, member{f, offset, int64(size)})
		extents = append(extents, format.Extent{Tensor: tensor.Tensor{Name: f.Name}, Offset: offset, Size: int64(size)})
	}
	return members, recode.Disjoint(extents)
}

func (a *archive) add(m member) (err error) {
	var arr *array
	name, isArray := strings.CutSuffix(m.Name, ".npy")
	switch {
	case !isArray:
		return notTensor("not an .npy file")
	case !utf8.ValidString(name):
		return errors.New("its name is not UTF-8")
	case m.Flags&1 != 0:
		return errors.New("it is encrypted")
	case m.Method == zip.Store:
		if arr, err = readArray(a.in, m.offset, m.size, a.options, a.budget); err == nil {
			arr.Check, a.unchecked = m.verify, append(a.unchecked, m)
		}
	case m.Method == zip.Deflate:
		arr, err = a.inflate(m)
	default:
		return fmt.Errorf("compression method %d is neither stored nor deflate: %w", m.Method, errors.ErrUnsupported)
	}
	if err == nil {
		arr.Name = name
		a.Tensors = append(a.Tensors, arr.Extent)
	}
	return err
}

func (a *archive) inflate(m member) (*array, error) {
	if m.UncompressedSize64/maxInflation > m.CompressedSize64 {
		return nil, fmt.Errorf("damaged: %d bytes cannot inflate to %d", m.CompressedSize64, m.UncompressedSize64)
	}
	// Everything is charged for, headers and members that end up left out too,
	// so that the budget bounds the time as well.
	total := int64(m.UncompressedSize64)
	sum := crc32.NewIEEE()
	deflated := bufio.NewReaderSize(io.NewSectionReader(a.in, m.offset, m.size), int(min(m.size, vm.PieceSize)))
	r := &io.LimitedReader{R: io.TeeReader(flate.NewReader(deflated), sum), N: total}
	arr, err := readHeader(r, total, a.options)
	if err != nil {
		if overBudget := a.budget.Charge(total - r.N); overBudget != nil {
			return nil, overBudget
		}
		return nil, err
	}
	if err := a.budget.Charge(total - arr.Size); err != nil {
		return nil, err
	}
	raw, err := a.budget.Alloc(arr.Size)
	if err != nil {
		return nil, err
	}
	if _, err = io.ReadFull(r, raw); err == nil {
		_, err = io.CopyN(io.Discard, r, r.N)
	}
	if source.Failed(err) {
		return nil, err
	} else if err != nil {
		return nil, m.corrupt("the data does not inflate (" + err.Error() + ")")
	}
	if err := m.check(sum.Sum32()); err != nil {
		return nil, err
	}
	return arr, arr.decode(raw, true, a.budget)
}

func (a *archive) verify() error {
	for _, m := range a.unchecked {
		if err := m.verify(a.in); err != nil {
			return err
		}
	}
	return nil
}

func (m member) verify(in *source.Reader) error {
	sum := crc32.NewIEEE()
	if err := in.CopyTo(sum, m.offset, m.size); err != nil {
		return err
	}
	return m.check(sum.Sum32())
}

func (m member) check(sum uint32) error {
	if sum != m.CRC32 {
		return m.corrupt("CRC-32 mismatch")
	}
	return nil
}

func (m member) corrupt(cause string) error {
	return &format.CorruptError{Offset: m.offset, Size: m.size, Part: fmt.Sprintf("member %.200q", m.Name), Cause: cause}
}
