// Package safetensors reads safetensors files and the JSON index of a sharded
// model, and lays out new files.
//
// A file is the header's length as a little-endian uint64, the header as JSON,
// and then the tensors' bytes, with no gap and no overlap.
package safetensors

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

const (
	lengthSize  = 8
	metadataKey = "__metadata__"
)

// Detect reports whether data starts as a safetensors file does. The format has
// no magic number, but no text has zeros where the top of the length lies.
func Detect(data []byte) bool {
	return len(data) > lengthSize && binary.LittleEndian.Uint64(data)>>40 == 0 &&
		(data[lengthSize] == '{' || data[lengthSize] == ' ')
}

// Read parses a file that [Detect] accepts. Tensors come in the order of their bytes.
func Read(in *source.Reader, o format.Options) (*format.Contents, error) {
	length, err := in.View(0, lengthSize)
	if err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint64(length)
	if size > uint64(in.Size-lengthSize) {
		return nil, fmt.Errorf("cut short: the header takes %d bytes, and the file has %d", size+lengthSize, in.Size)
	}
	if err := o.CheckHeader(size); err != nil {
		return nil, err
	}
	// A copy cannot change between the check of its syntax and its use.
	header, err := in.Copy(lengthSize, int64(size))
	if err != nil {
		return nil, err
	}
	entries, metadata, err := parseHeader(header, o)
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(entries, func(a, b format.Extent) int {
		return cmp.Or(cmp.Compare(a.Offset, b.Offset), cmp.Compare(a.Size, b.Size))
	})
	body := lengthSize + int64(size)
	if err := checkTiling(entries, in.Size-body); err != nil {
		return nil, err
	}
	for i := range entries {
		entries[i].Offset += body
	}
	return &format.Contents{Tensors: entries, Metadata: metadata}, nil
}

// parseHeader gives offsets that count from the end of the header.
func parseHeader(header []byte, o format.Options) (entries []format.Extent, metadata map[string]string, err error) {
	if header, err = checkObject("the header", header); err != nil {
		return nil, nil, err
	}
	err = eachMember(header, func(name string, value []byte) (err error) {
		if name == metadataKey {
			if metadata, err = parseMetadata(value); err != nil {
				return fmt.Errorf("%s must map strings to strings: %w", metadataKey, err)
			}
			return nil
		}
		if len(entries) == o.MaxTensors {
			return format.TooManyTensors(uint64(len(entries))+1, o)
		}
		e, err := parseEntry(value)
		if err != nil {
			return fmt.Errorf("tensor %.200q: %w", name, err)
		}
		e.Name = name
		entries = append(entries, e)
		return nil
	})
	return entries, metadata, err
}

func parseMetadata(object []byte) (map[string]string, error) {
	metadata := map[string]string{}
	if string(object) == "null" {
		return metadata, nil
	}
	if object[0] != '{' {
		return nil, fmt.Errorf("it is %.30s", object)
	}
	return metadata, eachMember(object, func(name string, value []byte) error {
		var ok bool
		if metadata[name], ok = unquote(value); !ok {
			return fmt.Errorf("%.200q is %.30s", name, value)
		}
		return nil
	})
}

// parseEntry reads a tensor's entry, which may have other members too.
func parseEntry(object []byte) (e format.Extent, err error) {
	if object[0] != '{' {
		return e, errors.New("want an object with dtype, shape and data_offsets")
	}
	var dtype string
	var shape, span []byte
	err = eachMember(object, func(name string, value []byte) error {
		switch name {
		case "dtype":
			dtype, _ = unquote(value)
		case "shape":
			shape = value
		case "data_offsets":
			span = value
		}
		return nil
	})
	if err != nil {
		return e, err
	}
	if e.DType, err = tensor.ParseDType(dtype); err != nil {
		return e, err
	}
	if !holds(e.DType) {
		return e, fmt.Errorf("safetensors has no dtype %s", e.DType)
	}
	if e.Shape, err = parseCounts(shape, format.MaxRank); err != nil {
		return e, fmt.Errorf("shape: %w", err)
	}
	offsets, err := parseCounts(span, 2)
	if err != nil || len(offsets) != 2 {
		return e, errors.New("data_offsets: want two whole numbers, neither negative")
	}
	if offsets[0] > offsets[1] {
		return e, fmt.Errorf("data_offsets %v run backwards", offsets)
	}
	size, err := e.DType.Size(e.Shape)
	if err != nil {
		return e, err
	}
	if got := offsets[1] - offsets[0]; got != size {
		return e, fmt.Errorf("data_offsets span %d bytes, and %s%v takes %d", got, e.DType, e.Shape, size)
	}
	e.Offset, e.Size = offsets[0], size
	return e, nil
}

// parseCounts reads a JSON array of at most limit numbers, none negative.
func parseCounts(array []byte, limit int) ([]int64, error) {
	if len(array) < 2 || array[0] != '[' {
		return nil, errors.New("want an array of whole numbers")
	}
	counts := []int64{}
	items := bytes.TrimSpace(array[1 : len(array)-1])
	if len(items) == 0 {
		return counts, nil
	}
	for item := range bytes.SplitSeq(items, []byte{','}) {
		item = bytes.TrimSpace(item)
		n, err := strconv.ParseUint(string(item), 10, 63)
		if err != nil {
			return nil, fmt.Errorf("%.30s is not a whole number from 0 to 2^63-1", item)
		}
		if len(counts) == limit {
			return nil, fmt.Errorf("more than %d numbers", limit)
		}
		counts = append(counts, int64(n))
	}
	return counts, nil
}

// checkTiling checks that entries, sorted by offset, cover size bytes exactly.
func checkTiling(entries []format.Extent, size int64) error {
	var end int64
	for i, e := range entries {
		if e.Offset < end {
			return fmt.Errorf("tensor %q overlaps tensor %q", e.Name, entries[i-1].Name)
		}
		if e.Offset > end {
			return fmt.Errorf("tensor %q: the %d bytes before it belong to no tensor", e.Name, e.Offset-end)
		}
		end += e.Size
	}
	if i := slices.IndexFunc(entries, func(e format.Extent) bool { return e.Offset+e.Size > size }); i >= 0 {
		return fmt.Errorf("cut short: %d bytes are missing, from tensor %q on", end-size, entries[i].Name)
	}
	if end < size {
		return fmt.Errorf("the last %d bytes belong to no tensor", size-end)
	}
	return nil
}
