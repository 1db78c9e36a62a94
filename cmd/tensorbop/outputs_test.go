package main

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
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
