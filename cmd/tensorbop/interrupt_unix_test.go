//go:build unix

package main

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestOneInterruptEndsACommandThatWaitsForInput(t *testing.T) {
	schema, out := textFile(t, "a.bop", "struct A {}"), filepath.Join(t.TempDir(), "out.tbop")
	for _, args := range [][]string{
		{"ls", "/dev/stdin"},
		{"verify", "/dev/stdin"},
		{"convert", "/dev/stdin", out},
		{"serve", "/dev/stdin", "--listen=tcp://127.0.0.1:0"},
		{"fmt", "-"},
		{"decode", schema, "A"},
		{"call", servingTCP(t, smallModel(t)), "TensorStore/List", "-"},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		cmd := exec.CommandContext(ctx, os.Args[0], args...)
		stdin, err := cmd.StdinPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		_, err = stdin.Write([]byte(`"` + strings.Repeat("x", 1<<20))) // more than a pipe holds, so it is reading
		require.NoError(t, err, args)
		require.NoError(t, cmd.Process.Signal(os.Interrupt))
		require.Error(t, cmd.Wait(), args)
		require.NoError(t, ctx.Err(), "%q went on waiting", args)
		cancel()
	}
	require.NoFileExists(t, out)
}

func TestAnInterruptIsReportedAsSuch(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	model, out := smallModel(t), filepath.Join(t.TempDir(), "out.tbop")
	for _, args := range [][]string{{"convert", model, out}, {"pull", servingTCP(t, model), "-o", out}} {
		var stderr strings.Builder
		require.Equal(t, exitFailure, run(&env{ctx: ctx, stderr: &stderr}, args))
		require.Contains(t, stderr.String(), "interrupted")
		require.NoFileExists(t, out)
	}
}
