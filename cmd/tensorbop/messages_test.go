package main

import (
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestAnAddressWithoutASchemeGetsItsURL(t *testing.T) {
	url := servingTCP(t, smallModel(t))
	address := strings.TrimPrefix(url, "tcp://")
	for _, args := range [][]string{
		{"ls", address}, {"get", address, "embed", "--rows", "0"}, {"call", address},
		{"pull", address, "-o", filepath.Join(t.TempDir(), "o.tbop")}, {"push", smallModel(t), address},
	} {
		got := invoke(t, "", args...)
		require.NotZero(t, got.code)
		require.Contains(t, got.stderr, url, args)
	}
	require.Contains(t, fail(t, exitFailure, "ls", "localhost:7000"), "tcp://localhost:7000")
	require.Contains(t, fail(t, exitFailure, "ls", "[::1]:7000"), "tcp://[::1]:7000")
	require.Contains(t, fail(t, exitFailure, "ls", ":7000"), "tcp://localhost:7000")
	require.NotContains(t, fail(t, exitFailure, "ls", "llama:latest"), "tcp://")
	if runtime.GOOS == "linux" {
		socket := filepath.Join(t.TempDir(), "s")
		serving(t, []string{"unix://" + socket}, smallModel(t))
		require.Contains(t, fail(t, exitFailure, "ls", socket), "unix://"+socket)
	}
}

func TestANameClashTellsItsTwoFilesApart(t *testing.T) {
	served, other := smallModel(t), smallModel(t)
	got := invoke(t, "", "push", other, servingTCP(t, served, "--push-dir", t.TempDir()))
	require.Contains(t, got.stderr, "is in both model.safetensors and a different file named model.safetensors")
	require.Contains(t, fail(t, exitFailure, "serve", served, served, "--listen", "tcp://127.0.0.1:0"), served+" is given twice")
}

func TestLsGivesTheVersion(t *testing.T) {
	model, tbop := smallModel(t), filepath.Join(t.TempDir(), "m.tbop")
	succeed(t, "convert", model, tbop)
	f, err := store.Open(tbop)
	require.NoError(t, err)
	defer f.Close()
	digest, err := f.Digest()
	require.NoError(t, err)
	for _, source := range []string{model, tbop, servingTCP(t, model)} {
		require.Contains(t, succeed(t, "ls", source), "\nversion "+digest.String()+"\n")
		require.Contains(t, succeed(t, "ls", source, "--json"), `"version":"`+digest.String()+`"`)
		require.Contains(t, succeed(t, "ls", source, "--sha256"), "\nversion "+digest.String()+"\n")
	}
}

func TestCallGivesMethodIDs(t *testing.T) {
	require.Regexp(t, `TensorStore/Pull .* 0x44147f8a\n`, succeed(t, "call", servingTCP(t, smallModel(t))))
}
