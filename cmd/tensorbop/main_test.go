package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

type outcome struct {
	code           int
	stdout, stderr string
}

// invoke runs a command line in this process.
func invoke(t *testing.T, stdin string, args ...string) outcome {
	t.Helper()
	var stdout, stderr strings.Builder
	code := run(&env{ctx: t.Context(), stdin: strings.NewReader(stdin), stdout: &stdout, stderr: &stderr}, args)
	return outcome{code, stdout.String(), stderr.String()}
}

// succeed runs a command line that must exit 0, and returns its standard output.
func succeed(t *testing.T, args ...string) string {
	t.Helper()
	got := invoke(t, "", args...)
	require.Zero(t, got.code, got.stderr)
	return got.stdout
}

func TestVersionAndHelp(t *testing.T) {
	require.Regexp(t, `^tensorbop v\d`, succeed(t, "--version"))
	require.Contains(t, succeed(t, "--help"), "Usage: tensorbop")
	require.Equal(t, succeed(t, "ls", "--help"), succeed(t, "help", "ls"))
	require.Equal(t, succeed(t, "--version"), succeed(t, "version"))
}

func TestWrongUsageExitsWithTwo(t *testing.T) {
	got := invoke(t, "", "--frobnicate")
	require.Equal(t, exitUsage, got.code)
	require.Contains(t, got.stderr, "--frobnicate")
	require.Empty(t, got.stdout)
}
