package e2e

import (
	"flag"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
)

var modelName = flag.String("model", "sentence-transformers/all-MiniLM-L6-v2", "the Hugging Face model to serve and pull")

func TestARealModelArrivesAsPythonReadsIt(t *testing.T) {
	python := testenv.Python(t)
	const download = "import sys, huggingface_hub as hub; print(hub.hf_hub_download(sys.argv[1], 'model.safetensors'))"
	model := strings.TrimSpace(output(t, python, "-c", download, *modelName))
	url, _ := serve(t, model, "--listen", "tcp://127.0.0.1:0")
	pulled := filepath.Join(t.TempDir(), "copy.safetensors")
	for dtype, flags := range map[string][]string{"same": nil, "bf16": {"--dtype", "bf16"}, "f16": {"--dtype", "f16"}} {
		output(t, tensorbop(t), append([]string{"pull", url, "-o", pulled}, flags...)...)
		compared, err := strconv.Atoi(strings.TrimSpace(output(t, python, "testdata/compare_models.py", model, pulled, dtype)))
		require.NoError(t, err)
		require.Positive(t, compared)
	}
}

func TestServeSwapsFilesOnHangupAndStopsOnTerminate(t *testing.T) {
	dir := t.TempDir()
	text, table := filepath.Join(dir, "words.txt"), filepath.Join(dir, "words.tbop")
	publish := func(rows string) {
		require.NoError(t, os.WriteFile(text, []byte(rows), 0o600))
		output(t, tensorbop(t), "convert", text, table)
	}
	publish("cat 1 2\ndog 3 4\n")
	url, server := serve(t, table, "--listen", "tcp://127.0.0.1:0")
	get := func() string { return output(t, tensorbop(t), "get", url, "words", "--keys", "cat") }

	publish("dog 5 6\ncat 7 8\n")
	require.Equal(t, "cat: 1 2\n", get())
	require.NoError(t, server.Process.Signal(syscall.SIGHUP))
	for deadline := time.Now().Add(30 * time.Second); get() != "cat: 7 8\n"; {
		require.True(t, time.Now().Before(deadline), "the new file is never served")
	}

	require.NoError(t, os.Remove(table))
	require.NoError(t, server.Process.Signal(syscall.SIGHUP))
	require.Equal(t, "cat: 7 8\n", get(), "a failed reload keeps the old file")

	require.NoError(t, server.Process.Signal(syscall.SIGTERM))
	require.NoError(t, server.Wait())
}
