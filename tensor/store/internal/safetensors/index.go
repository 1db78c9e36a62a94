package safetensors

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// Placement says which shard holds a tensor.
type Placement struct {
	Tensor string
	// Shard is a path below the index's folder.
	Shard string
}

const (
	byteOrderMark = "\xef\xbb\xbf"
	jsonSpace     = " \t\r\n"
)

// DetectIndex reports whether data starts as a JSON object with members.
func DetectIndex(data []byte) bool {
	head := bytes.TrimPrefix(data[:min(len(data), 256)], []byte(byteOrderMark))
	head, isObject := bytes.CutPrefix(bytes.TrimLeft(head, jsonSpace), []byte("{"))
	return isObject && bytes.HasPrefix(bytes.TrimLeft(head, jsonSpace), []byte(`"`))
}

// ReadIndex parses the index of a sharded model. Placements keep its order.
func ReadIndex(data []byte, o format.Options) ([]Placement, error) {
	if int64(len(data)) > o.MaxHeader {
		return nil, format.LimitError("the index's size", uint64(len(data)), o.MaxHeader, "WithMaxHeaderSize")
	}
	var index struct {
		WeightMap json.RawMessage `json:"weight_map"`
	}
	if err := json.Unmarshal(bytes.TrimPrefix(data, []byte(byteOrderMark)), &index); err != nil {
		return nil, fmt.Errorf("not the index of a sharded model: %w", err)
	}
	if !bytes.HasPrefix(index.WeightMap, []byte("{")) {
		return nil, errors.New("JSON with no weight_map: neither a tensor file nor the index of a sharded model")
	}
	var placements []Placement
	err := eachMember(index.WeightMap, func(name string, value json.RawMessage) error {
		var shard string
		if json.Unmarshal(value, &shard) != nil {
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
