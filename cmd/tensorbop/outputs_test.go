package main

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func contentOf(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(content)
}

func symlink(t *testing.T, to, link string) string {
	t.Helper()
	if err := os.Symlink(to, link); err != nil {
		t.Skip("no symbolic links here:", err)
	}
	return link
}

// cachedFile stores content as huggingface_hub does, and returns the snapshot's link and the blob.
func cachedFile(t *testing.T, name, content string) (link, blob string) {
	t.Helper()
	repo, hash := filepath.Join(t.TempDir(), "models--org--name"), fmt.Sprintf("%x", sha256.Sum256([]byte(content)))
	link, blob = filepath.Join(repo, "snapshots", hash[:40], name), filepath.Join(repo, "blobs", hash)
	require.NoError(t, os.MkdirAll(filepath.Dir(link), 0o700))
	require.NoError(t, os.MkdirAll(filepath.Dir(blob), 0o700))
	require.NoError(t, os.WriteFile(blob, []byte(content), 0o600))
	return symlink(t, filepath.Join("..", "..", "blobs", hash), link), blob
}

func TestNoCommandChangesABlobOfTheHuggingFaceCache(t *testing.T) {
	model, schema := smallModel(t), textFile(t, "a.bop", "struct   A { x: byte; }")
	for _, c := range []struct {
		name, from string
		args       func(link, blob string) []string
	}{
		{"m.safetensors", model, func(link, _ string) []string { return []string{"convert", link, link, "--dtype", "bf16"} }},
		{"m.safetensors", model, func(link, _ string) []string {
			return []string{"pull", servingTCP(t, model), "-o", link, "--match", "ids"}
		}},
		{"m.safetensors", schema, func(_, blob string) []string {
			url := servingTCP(t, "--push-dir", filepath.Dir(blob))
			return []string{"push", model, url, "--name", filepath.Base(blob), "--replace"}
		}},
		{"a.bop", schema, func(link, _ string) []string { return []string{"fmt", link} }},
		{"a.bin", model, func(link, _ string) []string { return []string{"build", schema, "--descriptor-out", link} }},
		{"a.bop.go", model, func(link, _ string) []string {
			return []string{"build", schema, "--go_out", filepath.Dir(link), "--go_opt=package=a"}
		}},
	} {
		link, blob := cachedFile(t, c.name, contentOf(t, c.from))
		args := c.args(link, blob)
		t.Run(args[0], func(t *testing.T) {
			require.Contains(t, fail(t, exitFailure, args...), "Hugging Face cache")
			require.Equal(t, contentOf(t, c.from), contentOf(t, blob))
			require.Equal(t, contentOf(t, c.from), contentOf(t, link))
		})
	}
}

func TestAnOutputThatIsAnotherPartOfTheModelIsRefused(t *testing.T) {
	dir := t.TempDir()
	first, second := filepath.Join(dir, "model-00001-of-00002.safetensors"), filepath.Join(dir, "model-00002-of-00002.safetensors")
	for name, path := range map[string]string{"a": first, "b": second} {
		require.NoError(t, store.Write(path, []tensor.Tensor{{Name: name, DType: tensor.F32, Data: []byte{0, 0, 0x80, 0x3f}}}))
	}
	before := contentOf(t, second)
	require.Contains(t, fail(t, exitFailure, "convert", first, second), "part of the same model", "told by the names alone")

	index := filepath.Join(dir, "model.safetensors.index.json")
	weights := fmt.Sprintf(`{"weight_map": {"a": %q, "b": %q}}`, filepath.Base(first), filepath.Base(second))
	require.NoError(t, os.WriteFile(index, []byte(weights), 0o600))
	elsewhere := func(to string) string { return symlink(t, to, filepath.Join(t.TempDir(), "link.safetensors")) }
	for _, paths := range [][2]string{
		{first, second}, {index, second}, {first, elsewhere(second)}, {elsewhere(first), second}, {first, elsewhere(index)}, {index, elsewhere(index)},
	} {
		require.Contains(t, fail(t, exitFailure, "convert", paths[0], paths[1]), "part of the same model", paths)
		require.Equal(t, before, contentOf(t, second))
		require.Equal(t, weights, contentOf(t, index))
	}

	succeed(t, "convert", index, filepath.Join(dir, "model.safetensors"))
	succeed(t, "convert", first, filepath.Join(t.TempDir(), filepath.Base(second)))
	succeed(t, "convert", first, first, "--dtype", "bf16")
	require.Equal(t, tensor.BF16, listed(t, index)["a"].DType)

	require.NoError(t, os.Remove(second))
	require.Contains(t, fail(t, exitFailure, "convert", first, second), "part of the same model", "a part that is still to be downloaded")
}

func TestAnOutputThatLeadsToAnotherPartOfASplitGGUFIsRefused(t *testing.T) {
	dir := t.TempDir()
	part := func(number byte) string {
		const u16 = "\x02\x00\x00\x00"
		content := "GGUF\x03\x00\x00\x00" + "\x00\x00\x00\x00\x00\x00\x00\x00" + "\x02\x00\x00\x00\x00\x00\x00\x00" +
			"\x08\x00\x00\x00\x00\x00\x00\x00split.no" + u16 + string([]byte{number - 1, 0}) +
			"\x0b\x00\x00\x00\x00\x00\x00\x00split.count" + u16 + "\x02\x00"
		path := filepath.Join(dir, fmt.Sprintf("m-%05d-of-00002.gguf", number))
		require.NoError(t, os.WriteFile(path, append([]byte(content), make([]byte, -len(content)&31)...), 0o600))
		return path
	}
	first, second := part(1), part(2)
	before := contentOf(t, second)
	fail(t, exitUsage, "convert", first, second)
	require.Contains(t, fail(t, exitFailure, "convert", first, symlink(t, second, filepath.Join(dir, "out.tbop"))), "part of the same model")
	require.Equal(t, before, contentOf(t, second))
}
