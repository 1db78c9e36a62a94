package store

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
)

const (
	saveHDF5 = "read its datasets with h5py and save them with numpy.savez"
	saveCSV  = "save the sheet as CSV UTF-8"
	oldGGML  = "a ggml model from before GGUF: convert it to GGUF, as llama.cpp's convert_llama_ggml_to_gguf.py does"
)

// foreignFormats lists what people often have in place of a tensor file, by the
// bytes that it starts with and, for a zip archive, a name near its start.
var foreignFormats = []struct{ magic, member, advice string }{
	{"\x89HDF\r\n\x1a\n", "", "an HDF5 file (.h5, as Keras and h5py write), which is not read here: " + saveHDF5},
	{"MATLAB 7.3 MAT-file", "", "a MATLAB file, which is HDF5 inside: " + saveHDF5},
	{"MATLAB 5.0 MAT-file", "", "a MATLAB file: read it with scipy.io.loadmat and save its arrays with numpy.savez"},
	{"\xba\x16\x4f\x2f", "", "a fastText model (.bin or .ftz), which builds its vectors from parts of words: use the .vec file that goes with it, " +
		"or export one with gensim: load_facebook_vectors(path).save_word2vec_format(\"vectors.vec\")"},
	{"PAR1\x15", "", "a Parquet file: first make a table of it, with tensorbop convert --key-column or package tensor/columnar"},
	{"ARROW1\x00", "", "an Arrow (Feather) file: first make a table of it, with tensorbop convert --key-column or package tensor/columnar"},
	{"tjgg\x01\x00", "", oldGGML},
	{"tjgg\x02\x00", "", oldGGML},
	{"tjgg\x03\x00", "", oldGGML},
	{"\xd0\xcf\x11\xe0", "", "an Excel workbook or another Office file: " + saveCSV},
	{"PK\x03\x04", "[Content_Types].xml", "an Excel workbook or another Office file: " + saveCSV},
	{"PK\x03\x04", "opendocument.spreadsheet", "an OpenDocument spreadsheet: " + saveCSV},
	{"PK\x03\x04", "/data.pkl", "a PyTorch checkpoint, which is a pickle and cannot be read safely: save it as safetensors"},
	{"\x1f\x8b", "", "a gzip or zstd stream: decompress it first"},
	{"\x28\xb5\x2f\xfd", "", "a gzip or zstd stream: decompress it first"},
	{"\xfd7zXZ\x00", "", "an xz stream: decompress it first"},
	{"BZh91AY&SY", "", "a bzip2 stream: decompress it first"},
}

// foreignFormat returns an error that says what a file is, if its first bytes show
// that it is no tensor file.
func foreignFormat(data []byte) error {
	if safetensors.Detect(data) { // its length can look like anything
		return nil
	}
	head := data[:min(len(data), 512)]
	lower := bytes.ToLower(bytes.TrimLeft(head, "\ufeff \t\r\n"))
	starts := func(prefix string) bool { return bytes.HasPrefix(lower, []byte(prefix)) }
	switch {
	case len(head) == 0:
		return errors.New("the file is empty")
	case starts("version https://git-lfs"):
		return errors.New("a Git LFS pointer, not the file that it stands for: run git lfs pull")
	case starts("<!doctype"), starts("<html"), starts("<head>"), starts("<?xml"):
		return errors.New("an HTML or XML page, not a tensor file: the download probably failed")
	case len(head) > 1 && head[0] == 0x80 && head[1] >= 2 && head[1] <= 5:
		if bytes.Contains(head, []byte("gensim.")) {
			return errors.New("a gensim model, which is a Python pickle and cannot be read safely: export it with save_word2vec_format")
		}
		return errors.New("a Python pickle, which cannot be read safely: save it as safetensors")
	}
	for _, f := range foreignFormats {
		if bytes.HasPrefix(head, []byte(f.magic)) && bytes.Contains(head, []byte(f.member)) {
			return errors.New(f.advice)
		}
	}
	return nil
}

// unknownFormat returns the error for a file that no reader detects. The name is
// then the only hint of what the file is.
func unknownFormat(path string, head []byte) error {
	const rawAdvice = "read it with numpy.fromfile(path, dtype).reshape(shape), and save that with numpy.save"
	ext := strings.ToLower(filepath.Ext(path))
	switch {
	case ext == ".npy":
		return errors.New("it has no npy header, so its dtype and shape are unknown: numpy.memmap and tofile write such raw files; " + rawAdvice)
	case len(head) <= 8:
		return fmt.Errorf("cut short: %d bytes are too few for any tensor file", len(head))
	case ext == ".onnx":
		return errors.New("an ONNX model, by its name: read its initializers with onnx.numpy_helper.to_array, and save them as safetensors")
	}
	err := fmt.Errorf("not a tbop, safetensors, npy, npz, GGUF, word2vec or embedding text file: it starts with %q", head[:min(len(head), 16)])
	if ext == ".bin" || ext == ".dat" || ext == ".raw" {
		return fmt.Errorf("%w; if it is an array without a header, %s", err, rawAdvice)
	}
	return err
}
