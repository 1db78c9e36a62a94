package safetensors

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// Placement says which shard holds a tensor.
type Placement struct {
	Tensor string
	// Shard is a path below the index's folder.
	Shard string
}

const byteOrderMark = "\xef\xbb\xbf"

// DetectIndex reports whether data starts as a JSON object with members. It
// lets in UTF-16 and UTF-32, for [ReadIndex] to name them as the fault.
func DetectIndex(data []byte) bool {
	head := bytes.ReplaceAll(data[:min(len(data), 256)], []byte{0}, nil)
	for _, mark := range []string{byteOrderMark, "\xff\xfe", "\xfe\xff"} {
		head = bytes.TrimPrefix(head, []byte(mark))
	}
	head, isObject := bytes.CutPrefix(bytes.TrimLeft(head, jsonSpace), []byte("{"))
	return isObject && bytes.HasPrefix(bytes.TrimLeft(head, jsonSpace), []byte(`"`))
}

// ReadIndex parses the index of a sharded model. Placements keep its order.
func ReadIndex(in *source.Reader, o format.Options) ([]Placement, error) {
	if in.Size > o.MaxHeader {
		return nil, format.LimitError("the index's size", uint64(in.Size), o.MaxHeader, "WithMaxHeaderSize")
	}
	data, err := in.Copy(0, in.Size)
	if err != nil {
		return nil, err
	}
	weights, err := weightMap(data)
	if err != nil {
		return nil, err
	}
	var placements []Placement
	err = eachMember(weights, func(name string, value []byte) error {
		shard, ok := unquote(value)
		if !ok {
			return fmt.Errorf("tensor %q: want the name of a shard", name)
		}
		// Symbolic links may lead out: that is how Hugging Face's cache is built.
		if !filepath.IsLocal(shard) {
			return fmt.Errorf("tensor %q: shard %q is outside the index's folder", name, shard)
		}
		if len(placements) == o.MaxTensors {
			return format.TooManyTensors(uint64(len(placements))+1, o)
		}
		placements = append(placements, Placement{name, filepath.Clean(shard)})
		return nil
	})
	return placements, err
}

// weightMap returns the object that gives each tensor's shard.
func weightMap(data []byte) (weights []byte, err error) {
	if bytes.IndexByte(data[:min(len(data), 4)], 0) >= 0 {
		return nil, errors.New("JSON in UTF-16 or UTF-32: save the index of a sharded model as UTF-8")
	}
	index, err := checkObject("the index of a sharded model", bytes.TrimPrefix(data, []byte(byteOrderMark)))
	if err != nil {
		return nil, err
	}
	err = eachMember(index, func(name string, value []byte) error {
		if name == "weight_map" && value[0] == '{' {
			weights = value
		}
		return nil
	})
	if err == nil && weights == nil {
		err = errors.New("JSON with no weight_map: neither a tensor file nor the index of a sharded model")
	}
	return weights, err
}
