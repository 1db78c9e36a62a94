package e2e

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// The tests in this file set this checkout beside a release, which they take from git.
const (
	release = "a279ea6"
	module  = "github.com/tensorbop/tensorbop"
)

var buildRelease = sync.OnceValues(func() ([]byte, error) {
	const script = `mkdir "$2" && git archive "$1" | tar -x -C "$2" && go build -C "$2" ./cmd/tensorbop`
	cmd := exec.Command("sh", "-c", script, "sh", release, filepath.Join(binDir, release))
	cmd.Dir = testenv.Root()
	return cmd.CombinedOutput()
})

// released returns a path in the release's tree, at whose top is its built command.
func released(t *testing.T, path string) string {
	t.Helper()
	out, err := buildRelease()
	require.NoError(t, err, "these tests need the repository's history: %s", out)
	return filepath.Join(binDir, release, path)
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return content
}

// releaseInputs writes a model whose larger tensor takes several shards, and a table of words.
func releaseInputs(t *testing.T) (model, words string) {
	t.Helper()
	data := make([]byte, 40<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	model, words = filepath.Join(t.TempDir(), "model.safetensors"), filepath.Join(t.TempDir(), "words.txt")
	require.NoError(t, store.Write(model, []tensor.Tensor{
		{Name: "layer.bias", DType: tensor.F16, Shape: tensor.Shape{2}, Data: []byte{0x00, 0x3c, 0x00, 0xc0}},
		{Name: "layer.weight", DType: tensor.U8, Shape: tensor.Shape{40, 1 << 20}, Data: data},
	}))
	require.NoError(t, os.WriteFile(words, []byte("cat 0.5 1\ndog -2 0.25\n"), 0o600))
	return model, words
}

func TestReleasedClientsAndServersWorkWithOurs(t *testing.T) {
	model, words := releaseInputs(t)
	dir := t.TempDir()
	cert, key := testcert.New(t, "server").Write(t, dir)
	tokens := filepath.Join(dir, "tokens")
	require.NoError(t, os.WriteFile(tokens, []byte("sesame\n"), 0o600))
	old, ours := released(t, "tensorbop"), tensorbop(t)
	for pair, commands := range map[string][2]string{"old client": {old, ours}, "old server": {ours, old}} {
		for _, scheme := range []string{"tcp", "tls", "unix", "http", "https", "h2c", "ws", "wss"} {
			t.Run(pair+"/"+scheme, func(t *testing.T) {
				client, dir := commands[0], t.TempDir()
				serve := []string{"serve", model, words, "--token-file", tokens, "--push-dir", t.TempDir(), "--listen", scheme + "://127.0.0.1:0"}
				flags := []string{"--token-file", tokens}
				switch scheme {
				case "unix":
					serve[len(serve)-1] = "unix://" + filepath.Join(dir, "s")
				case "tls", "https", "wss":
					serve, flags = append(serve, "--tls-cert", cert, "--tls-key", key), append(flags, "--tls-ca", cert)
				}
				url := listening(t, exec.Command(commands[1], serve...))
				run := func(args ...string) string { return output(t, client, append(args, flags...)...) }
				refusal := func(args ...string) string {
					out, err := exec.Command(client, args...).CombinedOutput()
					require.Error(t, err)
					return string(out)
				}

				assert.Contains(t, run("ls", url), "layer.weight")
				assert.Contains(t, run("call", url), "TensorStore/Pull")
				assert.Equal(t, "[[-2,0.25],\n null]\n", run("get", url, "words", "--keys", "dog,fox", "--json"))
				pulled := filepath.Join(dir, "pulled.safetensors")
				for _, checks := range [][]string{nil, {"--no-checksums"}} {
					run(append([]string{"pull", url, "-o", pulled, "--match", "layer.*"}, checks...)...)
					assert.True(t, bytes.Equal(readFile(t, model), readFile(t, pulled)), "the pulled file differs")
				}
				table := filepath.Join(dir, "table.tbop")
				run("pull", url, "-o", table, "--match", "words", "--dtype", "bf16")
				assert.Equal(t, "cat: 0.5 1\n", output(t, client, "get", table, "words", "--keys", "cat"))
				run("push", writeWeights(t, []byte{7, 8}), url)
				assert.Equal(t, "[[8]]\n", run("get", url, "weights", "--rows", "1", "--json"))
				assert.Contains(t, refusal(append([]string{"get", url, "absent", "--rows", "0"}, flags...)...), `"absent"`)
				assert.Contains(t, refusal(append([]string{"ls", url}, flags[2:]...)...), "token")
			})
		}
	}
}

func TestReleasedPythonAndServersWorkWithOurs(t *testing.T) {
	const script = `
import sys
sys.path.insert(0, sys.argv[1])
import hashlib, tensorbop
assert tensorbop.__file__.startswith(sys.argv[1])
client = tensorbop.Client(sys.argv[2])
print(hashlib.sha256(client.pull("layer.weight", checksums=True)["layer.weight"]).hexdigest())
rows, missing = client.gather("words", keys=["fox", "dog"])
print(rows.tolist(), [int(m) for m in missing])
try:
    client.gather("absent", rows=[0])
except tensorbop.NotFoundError:
    print("not found")
`
	model, words := releaseInputs(t)
	for source, server := range map[string]string{
		released(t, "python/src"):                      tensorbop(t),
		filepath.Join(testenv.Root(), "python", "src"): released(t, "tensorbop"),
	} {
		url := listening(t, exec.Command(server, "serve", model, words, "--listen", "tcp://127.0.0.1:0"))
		hash, rest, _ := strings.Cut(output(t, testenv.Python(t), "-B", "-c", script, source, url), "\n")
		assert.Len(t, hash, 64)
		assert.Contains(t, output(t, server, "ls", model, "--sha256"), hash)
		assert.Equal(t, "[[0.0, 0.0], [-2.0, 0.25]] [0]\nnot found\n", rest)
	}
}

func TestReleasedFilesAreTheFilesThatWeWrite(t *testing.T) {
	model, words := releaseInputs(t)
	for _, c := range []struct{ input, output string }{{model, "a.tbop"}, {words, "b.tbop"}, {model, "c.safetensors"}, {words, "d.npy"}} {
		old, ours := filepath.Join(t.TempDir(), c.output), filepath.Join(t.TempDir(), c.output)
		output(t, released(t, "tensorbop"), "convert", c.input, old, "--dtype", "f16")
		output(t, tensorbop(t), "convert", c.input, ours, "--dtype", "f16")
		assert.True(t, bytes.Equal(readFile(t, old), readFile(t, ours)), "%s differs", c.output)
		output(t, tensorbop(t), "verify", old)
	}
}

func TestReleasedPushFoldersAreServed(t *testing.T) {
	dir := t.TempDir()
	old := exec.Command(released(t, "tensorbop"), "serve", "--push-dir", dir, "--listen", "tcp://127.0.0.1:0")
	url := listening(t, old)
	output(t, released(t, "tensorbop"), "push", writeWeights(t, []byte{7, 8}), url)
	const list = "TensorStore/List" // whose reply has the version
	want := output(t, tensorbop(t), "call", url, list, "{}")
	require.NoError(t, old.Process.Kill())

	url, _ = serve(t, "--push-dir", dir, "--listen", "tcp://127.0.0.1:0")
	assert.Equal(t, "[[7],\n [8]]\n", output(t, tensorbop(t), "get", url, "weights", "--rows", "0,1", "--json"))
	assert.Equal(t, want, output(t, tensorbop(t), "call", url, list, "{}"))
}

// The release's example programs, with their generated code, and its packages'
// Examples become a user's module, which is tested against this checkout.
func TestReleasedProgramsRunOnOurLibrary(t *testing.T) {
	tree, user := os.DirFS(released(t, ".")), t.TempDir()
	write := func(path string, content []byte) {
		require.NoError(t, os.MkdirAll(filepath.Join(user, filepath.Dir(path)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(user, path), content, 0o600))
	}
	require.NoError(t, fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		program := strings.HasPrefix(path, "examples/embedding/") || strings.HasPrefix(path, "examples/featurestore/")
		if program || entry.Name() == "example_test.go" || strings.HasPrefix(path, "mmap/testdata/") {
			if content := readFile(t, released(t, path)); !bytes.Contains(content, []byte("/internal/")) {
				write(path, content)
			}
		}
		return nil
	}))
	_, requirements, _ := bytes.Cut(readFile(t, filepath.Join(testenv.Root(), "go.mod")), []byte("\n"))
	write("go.mod", fmt.Appendf(nil, "module user\n%s\nrequire %s v0.0.0\nreplace %[2]s => %q\n", requirements, module, testenv.Root()))
	write("go.sum", readFile(t, filepath.Join(testenv.Root(), "go.sum")))
	out, err := exec.CommandContext(t.Context(), "go", "test", "-C", user, "-vet=off", "./...").CombinedOutput()
	require.NoError(t, err, "%s", out)
	assert.GreaterOrEqual(t, bytes.Count(out, []byte("ok  ")), 12, "%s", out)
}

func TestReleasedLinesOfTheAPIRecordsAreAllKept(t *testing.T) {
	for _, name := range []string{"api/go.txt", "api/cli.txt", "api/python.txt", "api/tensorstore.bop"} {
		kept := map[string]bool{}
		for line := range strings.Lines(string(readFile(t, filepath.Join(testenv.Root(), name)))) {
			kept[line] = true
		}
		for line := range strings.Lines(string(readFile(t, released(t, name)))) {
			assert.True(t, kept[line], "%s has lost the line %q", name, line)
		}
	}
}
