package store

import (
	"bytes"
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
	Text        Format = "text" // word2vec, GloVe or fastText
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

// impostor recognizes what people often have in place of a tensor file.
func impostor(data []byte) error {
	if safetensors.Detect(data) { // its length can look like anything
		return nil
	}
	head := data[:min(len(data), 512)]
	lower := bytes.ToLower(bytes.TrimLeft(head, "\ufeff \t\r\n"))
	starts := func(prefix string) bool { return bytes.HasPrefix(lower, []byte(prefix)) }
	switch {
	case len(data) == 0:
		return errors.New("the file is empty")
	case starts("version https://git-lfs"):
		return errors.New("a Git LFS pointer, not the file that it stands for: run git lfs pull")
	case starts("<!doctype"), starts("<html"), starts("<head>"), starts("<?xml"):
		return errors.New("an HTML or XML page, not a tensor file: the download probably failed")
	case len(head) > 1 && head[0] == 0x80 && head[1] >= 2 && head[1] <= 5:
		return errors.New("a Python pickle, which cannot be read safely: save it as safetensors")
	case starts("pk\x03\x04") && bytes.Contains(head, []byte("/data.pkl")):
		return errors.New("a PyTorch checkpoint, which is a pickle and cannot be read safely: save it as safetensors")
	case starts("\x1f") && len(head) > 1 && head[1] == 0x8b, bytes.HasPrefix(head, []byte("\x28\xb5\x2f\xfd")):
		return errors.New("a gzip or zstd stream: decompress it first")
	}
	return nil
}

func unknownFormat(data []byte) error {
	if len(data) <= 8 {
		return fmt.Errorf("cut short: %d bytes are too few for any tensor file", len(data))
	}
	return fmt.Errorf("not a tbop, safetensors, npy, npz, GGUF or embedding text file: it starts with %q", data[:min(len(data), 16)])
}
