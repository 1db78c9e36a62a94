package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/gguf"
	"github.com/tensorbop/tensorbop/tensor/store/internal/npy"
	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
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

// shardIndex stands for the JSON index of a sharded safetensors model.
const shardIndex Format = "index"

// A reader detects a format by the first headSize bytes of a file. Read is nil for a
// format that is more than a single file of plain tensors.
type reader struct {
	format   Format
	headSize int64
	detect   func(head []byte) bool
	read     func(in *source.Reader, o format.Options) (*format.Contents, error)
}

// magicSize is enough of a file for every format with a magic number.
const magicSize = 512

// readers lists the formats. The first to detect a file reads it, so those that
// guess go last.
var readers = []reader{
	{Tbop, magicSize, tbop.Detect, nil},
	{GGUF, magicSize, gguf.Detect, gguf.Read}, // with 32 or 123 tensors it would pass for safetensors
	{Npy, magicSize, npy.Detect, npy.Read},
	{Safetensors, magicSize, safetensors.Detect, safetensors.Read},
	{shardIndex, magicSize, safetensors.DetectIndex, nil},
	{Npz, magicSize, npy.DetectZip, npy.ReadZip},
	{Word2Vec, text.DetectSize, text.DetectBinary, text.ReadBinary},
	{Text, text.DetectSize, text.Detect, text.Read},
}

// detect returns the reader of a file, or an error that says what the file is.
func detect(in *source.Reader, path string) (*reader, error) {
	head, err := in.Head(magicSize)
	if err == nil && !tbop.Detect(head) {
		err = foreignFormat(head)
	}
	for i := 0; i < len(readers) && err == nil; i++ {
		r := &readers[i]
		if int64(len(head)) < min(r.headSize, in.Size) {
			head, err = in.Head(r.headSize)
		}
		if err == nil && r.detect(head) {
			return r, nil
		}
	}
	if err != nil {
		return nil, err
	}
	return nil, unknownFormat(path, head)
}

// layouts gives, for each format that is a header and then plain tensors, the
// header and the offset of each tensor.
var layouts = map[Format]func(tensors []format.Declared, metadata map[string]string, o format.Options) (header []byte, offsets []int64, err error){
	Safetensors: safetensors.Layout,
	Npy:         npy.Layout,
}

// FormatOf returns the format in which a file of this name is written. For a name that
// ends in a slash, a folder of shards, that is [Safetensors].
func FormatOf(path string) (Format, error) {
	switch scheme := folder.SchemeOf(path); {
	case scheme != "" && scheme != "s3":
		return "", fmt.Errorf("%s: an output is a path or an s3:// URL: %w", folder.Redact(path), errors.ErrUnsupported)
	case folder.NamesFolder(path):
		return Safetensors, nil
	}
	f := Format(strings.ToLower(strings.TrimPrefix(filepath.Ext(path), ".")))
	if f != Tbop && layouts[f] == nil {
		return "", fmt.Errorf("%s: the extension must be .tbop, .safetensors or .npy, or the name must end in / for a folder of shards: %w", path, errors.ErrUnsupported)
	}
	return f, nil
}
