package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
)

func TestLsGivesShapesSizesAndHashes(t *testing.T) {
	model := smallModel(t)
	tensors := listed(t, model)
	require.Len(t, tensors, 6)
	require.Equal(t, "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855", tensors["empty"].SHA256)
	require.Contains(t, succeed(t, "ls", "--json", model), `{"name":"scalar","dtype":"I8","shape":[],"bytes":1}`)
	plain := succeed(t, "ls", model)
	require.Regexp(t, `embed +F32 +\[3, 2\] +24 B\n`, plain)
	require.Contains(t, plain, "6 tensors, 50 B\nformat: pt\n")
}

func TestEveryRealFileIsAsExpectedAlsoAfterServeAndPull(t *testing.T) {
	dir := testenv.Shared(t, "tensors")
	text, err := os.ReadFile(filepath.Join(dir, "expected.json"))
	require.NoError(t, err)
	var expected map[string][]listedTensor
	require.NoError(t, json.Unmarshal(text, &expected))
	require.NotEmpty(t, expected)
	for name, tensors := range expected {
		t.Run(name, func(t *testing.T) {
			path, want := filepath.Join(dir, name), byName(tensors)
			require.Equal(t, want, listed(t, path))

			converted, pulled := filepath.Join(t.TempDir(), "c.tbop"), filepath.Join(t.TempDir(), "p.tbop")
			succeed(t, "convert", path, converted)
			succeed(t, "verify", converted)
			require.Equal(t, want, listed(t, converted))

			url := servingTCP(t, path)
			require.Equal(t, want, listed(t, url))
			succeed(t, "pull", url, "-o", pulled)
			require.Equal(t, want, listed(t, pulled))
		})
	}
}

func TestGetPrintsTheSameFromAFileAndAServer(t *testing.T) {
	keyed := filepath.Join(t.TempDir(), "keyed.tbop")
	model := smallModel(t)
	succeed(t, "convert", model, keyed, "--match", "embed", "--dtype", "bfloat16", "--keys", textFile(t, "keys", "a,b\n猫\nc\n"))
	for _, source := range []string{model, servingTCP(t, model)} {
		require.Equal(t, "1: 0.26914087 3\n0: 0.5 -1\n", succeed(t, "get", source, "embed", "--rows", "1,0"))
		require.JSONEq(t, `[["NaN","-Infinity"],[0.5,-1]]`, succeed(t, "get", source, "embed", "--rows", "2,0", "--json"))
		require.Equal(t, "[[-9223372036854775808]]\n", succeed(t, "get", source, "ids", "--rows", "0", "--json"))
		require.Equal(t, "0: 1 -2\n", succeed(t, "get", source, "wave", "--rows", "0"))
		require.Contains(t, fail(t, exitFailure, "get", source, "embed", "--rows", "0,3"), "row 3")
		require.Contains(t, fail(t, exitFailure, "get", source, "nothing", "--rows", "0"), `"nothing"`)
		require.Contains(t, fail(t, exitFailure, "get", source, "scalar", "--rows", "0"), "scalar")
		require.Contains(t, fail(t, exitFailure, "get", source, "packed", "--rows", "0"), "F4 as numbers is unsupported")
		require.Contains(t, fail(t, exitFailure, "get", source, "embed", "--keys", "a"), "keys")
	}
	for _, source := range []string{keyed, servingTCP(t, keyed)} {
		require.JSONEq(t, `[[0.26953125,3],null,[0.5,-1]]`, succeed(t, "get", source, "embed", "--keys", `猫,dog,a\,b`, "--json"))
		require.Equal(t, "dog: no such key\n", succeed(t, "get", source, "embed", "--keys", "dog"))
	}
}

func TestConvertChangesOnlyTheFloats(t *testing.T) {
	model, out := smallModel(t), filepath.Join(t.TempDir(), "half.safetensors")
	succeed(t, "convert", model, out, "--dtype", "f16", "--match", "e*", "--match", "ids")
	tensors := listed(t, out)
	require.Len(t, tensors, 3)
	require.Equal(t, tensor.F16, tensors["embed"].DType)
	require.Equal(t, listed(t, model)["ids"], tensors["ids"])
}

func TestAFailureLeavesTheOutputAsItWas(t *testing.T) {
	model, out := smallModel(t), textFile(t, "out.tbop", "precious")
	for cause, args := range map[string][]string{
		"no tensor matches": {"convert", model, out, "--match", "typo*"},
		"3 rows":            {"convert", model, out, "--match", "embed", "--keys", textFile(t, "keys", "a\nb\n")},
		"Git LFS":           {"convert", textFile(t, "m.safetensors", "version https://git-lfs.github.com/spec/v1\noid sha256:00\n"), out},
		"--max-tensors":     {"convert", model, out, "--max-tensors", "2"},
		"typo*":             {"pull", servingTCP(t, model), "-o", out, "--match", "typo*"},
		"--max-size":        {"pull", servingTCP(t, model), "-o", out, "--max-size", "10"},
	} {
		require.Contains(t, fail(t, exitFailure, args...), cause)
		content, err := os.ReadFile(out)
		require.NoError(t, err)
		require.Equal(t, "precious", string(content))
		entries, err := os.ReadDir(filepath.Dir(out))
		require.NoError(t, err)
		require.Len(t, entries, 1)
	}
}

func TestVerifySaysWhereAFileIsDamaged(t *testing.T) {
	path := filepath.Join(t.TempDir(), "m.tbop")
	succeed(t, "convert", smallModel(t), path, "--match", "embed", "--align", "4KiB")
	require.Contains(t, succeed(t, "verify", path), "ok, 1 tensor, 24 B (structure and checksums)")
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	content[4096] ^= 1
	require.NoError(t, os.WriteFile(path, content, 0o600))
	require.Contains(t, fail(t, exitFailure, "verify", path), `tensor "embed"`)
	require.Contains(t, fail(t, exitFailure, "get", path, "embed", "--rows", "0"), `tensor "embed"`)
}

func TestWrongUsageIsExplained(t *testing.T) {
	for cause, args := range map[string][]string{
		"Usage: tensorbop":    {},
		"--rows or --keys":    {"get", "m", "w"},
		"can't be used":       {"get", "m", "w", "--rows", "1", "--keys", "a"},
		`"-1" is not a row`:   {"get", "m", "w", "--rows=-1"},
		".safetensors":        {"convert", "m", "out.bin"},
		"float17":             {"convert", "m", "o.tbop", "--dtype", "float17"},
		"I8 is unsupported":   {"convert", "m", "o.tbop", "--dtype", "int8"},
		"--match":             {"convert", "m", "o.tbop", "--match", "["},
		"not a size":          {"convert", "m", "o.tbop", "--align", "9999999999TiB"},
		"needs a .tbop":       {"convert", "m", "o.npy", "--align", "4KiB"},
		"without --keys":      {"convert", "m", "o.tbop", "--key-kind", "uuid"},
		"verify reads files":  {"verify", "tcp://127.0.0.1:1"},
		"use pull":            {"convert", "tcp://127.0.0.1:1", "o.tbop"},
		"ftp":                 {"ls", "ftp://127.0.0.1:1"},
		"does not use TLS":    {"ls", "tcp://127.0.0.1:1", "--tls-ca", "ca.pem"},
		"brotli":              {"ls", "tcp://127.0.0.1:1", "--compress", "brotli"},
		"nothing to serve":    {"serve"},
		"needs --tls-cert":    {"serve", smallModel(t), "--listen", "tls://127.0.0.1:0"},
		"no listener uses":    {"serve", smallModel(t), "--listen", "tcp://127.0.0.1:0", "--tls-client-ca", "ca.pem"},
		"is not a URL such a": {"serve", smallModel(t), "--listen", "tcp://127.0.0.1:0", "--listen", "127.0.0.1:0"},
	} {
		require.Contains(t, fail(t, exitUsage, args...), cause)
	}
}

func TestADashIsStandardInput(t *testing.T) {
	stdin, w, err := os.Pipe()
	require.NoError(t, err)
	_, err = w.WriteString("cat 0.5 1\n")
	require.NoError(t, err)
	require.NoError(t, w.Close())
	out := filepath.Join(t.TempDir(), "out.npy")
	require.Zero(t, run(&env{ctx: t.Context(), stdin: stdin, stderr: t.Output()}, []string{"convert", "-", out}))
	require.Equal(t, "0: 0.5 1\n", succeed(t, "get", out, "out", "--rows", "0"))
}

func TestAWrongNameGetsAHint(t *testing.T) {
	model := smallModel(t)
	require.NoError(t, os.WriteFile(filepath.Join(filepath.Dir(model), "other.tbop"), nil, 0o600))
	require.Contains(t, fail(t, exitFailure, "ls", filepath.Dir(model)), `name one of them: "`+filepath.Base(model))
	require.Contains(t, fail(t, exitFailure, "get", textFile(t, "glove.6B.txt", "a 0.5\n"), "glove", "--rows", "0"), `one tensor is "glove.6B"`)
}

func TestNamesCannotCommandATerminal(t *testing.T) {
	header := `{"a\u001b[2J\nb":{"dtype":"U8","shape":[0],"data_offsets":[0,0]}}`
	path := textFile(t, "m.safetensors", string([]byte{byte(len(header)), 0, 0, 0, 0, 0, 0, 0})+header)
	require.Contains(t, succeed(t, "ls", path), `"a\x1b[2J\nb"`)
}
