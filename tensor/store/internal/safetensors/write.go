package safetensors

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// dataAlign is where the data starts. Spaces after the JSON make up the distance.
const dataAlign = 64

// PortableHeader is the largest header that the format's own library reads.
const PortableHeader = 100_000_000

// holds reports whether the format has a name for d.
func holds(d tensor.DType) bool {
	return d != tensor.C128 && !d.IsQuantized()
}

// Layout returns all that precedes the data in a new file, and the offset in the
// file of each tensor. The format allows no padding between tensors, so wider
// elements go first, which leaves each tensor aligned to its element.
func Layout(tensors []format.Declared, metadata map[string]string, o format.Options) (header []byte, offsets []int64, err error) {
	order := make([]int, len(tensors))
	for i, t := range tensors {
		if t.Name == metadataKey {
			return nil, nil, fmt.Errorf("tensor %q: safetensors reserves that name", t.Name)
		}
		if !holds(t.DType) {
			return nil, nil, fmt.Errorf("tensor %q: safetensors has no dtype %s; a .tbop file can hold it: %w", t.Name, t.DType, errors.ErrUnsupported)
		}
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Compare(alignment(tensors[b].DType), alignment(tensors[a].DType))
	})

	header = append(make([]byte, lengthSize), '{')
	if len(metadata) > 0 {
		header = appendMember(header, metadataKey, metadata)
	}
	offsets = make([]int64, len(tensors))
	var end int64
	for _, i := range order {
		t := tensors[i]
		header = appendMember(header, t.Name, struct {
			DType   string   `json:"dtype"`
			Shape   []int64  `json:"shape"`
			Offsets [2]int64 `json:"data_offsets"`
		}{t.DType.String(), append([]int64{}, t.Shape...), [2]int64{end, end + t.Size}})
		offsets[i] = end
		end += t.Size
	}
	header = append(header, '}')
	for len(header)%dataAlign != 0 {
		header = append(header, ' ')
	}
	binary.LittleEndian.PutUint64(header, uint64(len(header)-lengthSize))
	for i := range offsets {
		offsets[i] += int64(len(header))
	}
	return header, offsets, o.CheckHeader(uint64(len(header) - lengthSize))
}

// alignment ranks dtypes by the largest power of two that divides an element's size.
func alignment(d tensor.DType) int {
	_, size := d.Block()
	return bits.TrailingZeros(uint(size))
}

// appendMember adds to an unclosed JSON object. Strings, numbers and maps of
// strings always marshal.
func appendMember(object []byte, name string, value any) []byte {
	if object[len(object)-1] != '{' {
		object = append(object, ',')
	}
	quoted, _ := json.Marshal(name)
	encoded, _ := json.Marshal(value)
	return append(append(append(object, quoted...), ':'), encoded...)
}
