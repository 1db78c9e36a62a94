package folder_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/testing/foldertest"
)

func TestALocalFolder(t *testing.T) { foldertest.Run(t, filepath.Join(t.TempDir(), "new")) }

func TestFilesAreToldFromServers(t *testing.T) {
	for location, want := range map[string]bool{
		"s3://b/k": true, "S3://b": true, "hf://a/b": true, "file+https://h/m": true, "http://h/m.GGUF": true,
		"https://h/m.safetensors?sig=a/b": true, "https://h/m.tbop#x": true,
		"http://h": false, "http://h/rpc": false, "http://models.json": false, "http://h/?f=m.tbop": false,
		"tcp://h/m.tbop": false, "m.tbop": false, "./s3://x": false,
	} {
		assert.Equal(t, want, folder.IsRemote(location), location)
	}
}

func TestRedact(t *testing.T) {
	assert.Equal(t, "file+https://h/a@b", folder.Redact("file+https://me:p@ss@h/a@b?sig=1"))
	assert.Equal(t, "s3://b/what?", folder.Redact("s3://b/what?"))
}

func TestASchemeThatIsNotLinkedNamesItsPackage(t *testing.T) {
	_, err := folder.At(t.Context(), "s3://b/")
	assert.ErrorIs(t, err, errors.ErrUnsupported)
	assert.ErrorContains(t, err, "tensor/remote/s3")
}

func TestWhatAFolderStandsFor(t *testing.T) {
	for files, want := range map[string]string{
		"model.safetensors.index.json model.safetensors x.safetensors.index.json": "model.safetensors.index.json",
		"unet.safetensors.index.json a.safetensors b.safetensors":                 "unet.safetensors.index.json",
		"config.json m.safetensors ._m.safetensors stats.npy pytorch_model.bin":   "m.safetensors",
		"m-00001-of-00002.gguf m-00002-of-00002.gguf":                             "m-00001-of-00002.gguf",
		"a.npy":         "a.npy",
		"a.tbop b.gguf": `! 2 candidates, so name one of them: "a.tbop", "b.gguf"`,
		"m-00001-of-00002.safetensors m-00002-of-00002.safetensors": "! part of a model",
		"m-00002-of-00002.gguf": "! part of a model",
		"pytorch_model.bin":     `! only "pytorch_model.bin"`,
		"":                      "! no files",
	} {
		dir := t.TempDir()
		for name := range strings.FieldsSeq(files) {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
		}
		got, err := folder.Resolve(t.Context(), folder.Local(dir))
		if cause, refused := strings.CutPrefix(want, "! "); refused {
			assert.ErrorContains(t, err, cause)
		} else {
			assert.Equal(t, want, got, err)
		}
	}
}
