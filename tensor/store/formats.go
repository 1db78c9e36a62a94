package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/gguf"
	"github.com/tensorbop/tensorbop/tensor/store/internal/npy"
	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
	"github.com/tensorbop/tensorbop/tensor/store/internal/text"
)

// Format is a file format.
type Format string

// The formats. Tbop, Safetensors and Npy can be written.
const (
	Tbop        Format = "tbop"
	Safetensors Format = "safetensors"
	Npy         Format = "npy"
	Npz         Format = "npz"
	GGUF        Format = "gguf"
	Text        Format = "text"     // word2vec, GloVe or fastText, or a table such as CSV
	Word2Vec    Format = "word2vec" // its binary format
)

// readers lists the formats that are a single file of plain tensors. The first
// to detect a file reads it, so one that guesses goes last.
var readers = []struct {
	format Format
	detect func(data []byte) bool
	read   func(data []byte, o format.Options) (*format.Contents, error)
}{
	{GGUF, gguf.Detect, gguf.Read}, // with 32 or 123 tensors it would pass for safetensors
	{Npy, npy.Detect, npy.Read},
	{Safetensors, safetensors.Detect, safetensors.Read},
	{Npz, npy.DetectZip, npy.ReadZip},
	{Word2Vec, text.DetectBinary, text.ReadBinary},
	{Text, text.Detect, text.Read},
}

// layouts gives, for each format that is a header and then plain tensors, the
// header and the offset of each tensor.
var layouts = map[Format]func(tensors []format.Declared, metadata map[string]string, o format.Options) (header []byte, offsets []int64, err error){
	Safetensors: safetensors.Layout,
	Npy:         npy.Layout,
}

// FormatOf returns the format in which a file of this name is written.
func FormatOf(path string) (Format, error) {
	f := Format(strings.ToLower(strings.TrimPrefix(filepath.Ext(path), ".")))
	if f != Tbop && layouts[f] == nil {
		return "", fmt.Errorf("%s: the extension must be .tbop, .safetensors or .npy: %w", path, errors.ErrUnsupported)
	}
	return f, nil
}
