// Package gguf reads GGUF files of versions 1 to 3, in either byte order.
//
// A file is a magic number, a version, the counts of tensors and of metadata
// entries, the entries, a description of each tensor, padding, and the tensors'
// bytes. Counts, lengths and dimensions take 32 bits in version 1, and 64 since.
package gguf

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/recode"
)

const (
	magic        = "GGUF"
	alignmentKey = "general.alignment"
	defaultAlign = 32
)

// dtypes is indexed by ggml's type number. The gaps are types that it withdrew.
var dtypes = [...]tensor.DType{
	0: tensor.F32, 1: tensor.F16, 2: tensor.Q4_0, 3: tensor.Q4_1,
	6: tensor.Q5_0, 7: tensor.Q5_1, 8: tensor.Q8_0, 9: tensor.Q8_1,
	10: tensor.Q2_K, 11: tensor.Q3_K, 12: tensor.Q4_K, 13: tensor.Q5_K, 14: tensor.Q6_K, 15: tensor.Q8_K,
	16: tensor.IQ2_XXS, 17: tensor.IQ2_XS, 18: tensor.IQ3_XXS, 19: tensor.IQ1_S,
	20: tensor.IQ4_NL, 21: tensor.IQ3_S, 22: tensor.IQ2_S, 23: tensor.IQ4_XS,
	24: tensor.I8, 25: tensor.I16, 26: tensor.I32, 27: tensor.I64, 28: tensor.F64,
	29: tensor.IQ1_M, 30: tensor.BF16, 34: tensor.TQ1_0, 35: tensor.TQ2_0,
	39: tensor.MXFP4, 40: tensor.NVFP4, 41: tensor.Q1_0, 42: tensor.Q2_0,
}

// Detect reports whether data starts as a GGUF file does. The zeros in the
// middle of the version tell it from text that starts with the same word.
func Detect(data []byte) bool {
	return bytes.HasPrefix(data, []byte(magic)) && (len(data) < 8 || data[5] == 0 && data[6] == 0)
}

// A file is a GGUF file being read.
type file struct {
	reader
	format.Contents
	offsets []uint64 // by tensor, from the start of the tensors' bytes
}

// Read parses a file that [Detect] accepts.
func Read(in *source.Reader, o format.Options) (*format.Contents, error) {
	f := &file{reader: newReader(in, o.MaxHeader)}
	tensors, entries := f.count(), f.count()
	if f.err != nil {
		return nil, f.err
	}
	if tensors > uint64(o.MaxTensors) {
		return nil, format.TooManyTensors(tensors, o)
	}
	if err := f.readMetadata(entries); err != nil {
		return nil, err
	}
	for range tensors {
		if err := f.describeTensor(); err != nil {
			return nil, err
		}
	}
	if err := f.findTensors(); err != nil {
		return nil, err
	}
	if f.bigEndian {
		if err := f.swapTensors(recode.NewBudget(o)); err != nil {
			return nil, err
		}
	}
	return &f.Contents, nil
}

func (f *file) warnf(text string, args ...any) {
	f.Warnings = append(f.Warnings, fmt.Sprintf(text, args...))
}

func (f *file) describeTensor() error {
	name := f.text()
	if f.err != nil {
		return fmt.Errorf("tensor number %d: %w", len(f.Tensors), f.err)
	}
	t := tensor.Tensor{Name: string(name)}
	if !utf8.Valid(name) {
		f.fail("its name is not UTF-8")
	}
	t.Shape = f.shape()
	kind, offset := f.uint(4), f.uint(8)
	if kind < uint64(len(dtypes)) {
		if t.DType = dtypes[kind]; t.DType == 0 {
			f.fail("unknown ggml type %d, which ggml has withdrawn: quantize the model again", kind)
		}
	}
	if t.DType == 0 {
		f.fail("unknown ggml type %d", kind)
	}
	size, err := t.DType.Size(t.Shape)
	if err := cmp.Or(f.err, err); err != nil {
		return fmt.Errorf("tensor %.200q: %w", t.Name, err)
	}
	f.Tensors = append(f.Tensors, format.Extent{Tensor: t, Size: size})
	f.offsets = append(f.offsets, offset)
	return nil
}

// shape reads dimensions, which are stored innermost first.
func (f *file) shape() tensor.Shape {
	rank := f.uint(4)
	if rank > format.MaxRank {
		f.fail("it has %d dimensions, more than %d", rank, format.MaxRank)
		return nil
	}
	shape := make(tensor.Shape, rank)
	for i := range shape {
		d := f.count()
		if d > math.MaxInt64 {
			f.fail("its dimension %d overflows", d)
		}
		shape[i] = int64(d)
	}
	slices.Reverse(shape)
	return shape
}

// findTensors gives each tensor its offset, once the header has been read.
func (f *file) findTensors() error {
	align := uint64(defaultAlign)
	if text, ok := f.Metadata[alignmentKey]; ok {
		var err error
		if align, err = strconv.ParseUint(text, 10, 32); err != nil || align == 0 {
			return fmt.Errorf("%s is %.40q, not a positive 32-bit number", alignmentKey, text)
		}
	}
	start := min((uint64(f.at)+align-1)/align*align, uint64(f.in.Size))
	body := uint64(f.in.Size) - start
	for i, offset := range f.offsets {
		e := &f.Tensors[i]
		if offset%align != 0 {
			return fmt.Errorf("tensor %.200q: its offset %d is not a multiple of the alignment, %d", e.Name, offset, align)
		}
		if offset > body || uint64(e.Size) > body-offset {
			return fmt.Errorf("cut short: tensor %.200q takes %d bytes from offset %d, and %d follow the header", e.Name, e.Size, offset, body)
		}
		e.Offset = int64(start + offset)
	}
	sorted := slices.Clone(f.Tensors)
	if err := recode.Disjoint(sorted); err != nil {
		return err
	}
	return f.checkQ8_1(sorted, int64(align))
}

// checkQ8_1 refuses a tensor of that type with the 40-byte blocks of Python's gguf
// package. They show as more room than 36-byte blocks need, or in a small tensor
// as padding that is not zero. The extents are sorted.
func (f *file) checkQ8_1(extents []format.Extent, align int64) error {
	end := f.in.Size
	for _, e := range slices.Backward(extents) {
		if e.Size == 0 {
			continue
		}
		if padding, extra := end-e.Offset-e.Size, e.Size/36*4; e.DType == tensor.Q8_1 && padding >= extra {
			b, err := f.in.View(e.Offset+e.Size, min(extra, align))
			if err != nil {
				return err
			}
			if padding >= align || len(bytes.TrimLeft(b, "\x00")) > 0 {
				return fmt.Errorf("tensor %.200q: its Q8_1 blocks take 40 bytes, as Python's gguf package counts them, and not ggml's 36", e.Name)
			}
		}
		end = e.Offset
	}
	return nil
}

// swapTensors makes numbers little-endian. Quantized blocks stay as they are:
// some writers swap the scales inside them and some do not.
func (f *file) swapTensors(budget *recode.Budget) error {
	quantized := 0
	for i, t := range f.Tensors {
		if t.DType.IsQuantized() {
			quantized++
		}
		if word := recode.WordSize(t.DType); word > 1 {
			raw, err := budget.View(f.in, t.Offset, t.Size)
			if err == nil {
				f.Tensors[i].Data, err = budget.Alloc(t.Size)
			}
			if err != nil {
				return fmt.Errorf("tensor %.200q is big-endian: %w", t.Name, err)
			}
			recode.Swap(f.Tensors[i].Data, raw, word)
		}
	}
	if quantized > 0 {
		f.warnf("the file is big-endian, and its quantized tensors (%d) keep the byte order that they have", quantized)
	}
	return nil
}
