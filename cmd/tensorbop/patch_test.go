package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
)

const (
	patchSamples = "../../tensor/patch/testdata/"
	sampleBase   = patchSamples + "model-base.tbop"
	sampleResult = patchSamples + "model-result.tbop"
	samplePatch  = patchSamples + "model.tbpatch"
)

func requireSameContent(t *testing.T, want, got string) {
	t.Helper()
	version := func(source string) string {
		_, version, found := strings.Cut(succeed(t, "ls", source), "\nversion ")
		require.True(t, found)
		return version
	}
	require.Equal(t, version(want), version(got))
}

func TestDiffPrintsWhatChangedAndPatchMakesIt(t *testing.T) {
	dir := t.TempDir()
	made, old := filepath.Join(dir, "step.tbpatch"), filepath.Join(dir, "old.safetensors")
	printed := succeed(t, "diff", sampleBase, sampleResult, "-o", made)
	for _, line := range []string{
		`dense +BF16 +\[1100\] +1100 of 1100 values \(100%\)`, `grown +BF16 +\[32, 4\] +was BF16 \[30, 4\]`, `added +BF16 +\[200\] +added`,
		`removed +removed`, `metadata step: 2`, `9 of 10 tensors changed, 1 removed`, `version \w{32} to \w{32}`,
	} {
		require.Regexp(t, "(?m)^"+line, printed)
	}
	require.NotContains(t, printed, "same")
	require.Equal(t, printed, succeed(t, "diff", sampleBase, sampleResult))
	require.Contains(t, succeed(t, "diff", sampleBase, sampleBase), "0 of 10 tensors changed\n")

	succeed(t, "convert", sampleBase, old)
	require.Contains(t, succeed(t, "patch", old, made, "-o", old), "10 tensors")
	requireSameContent(t, sampleResult, old)
}

func TestDiffAndPatchRefuseAndWriteNothing(t *testing.T) {
	data, err := os.ReadFile(samplePatch)
	require.NoError(t, err)
	cut, out, own := textFile(t, "cut.tbpatch", string(data[:len(data)-1])), filepath.Join(t.TempDir(), "out.tbop"), smallModel(t)
	for want, args := range map[string][]string{
		"model-result.tbop: wrong base for the patch: it has been applied already": {"patch", sampleResult, samplePatch, "-o", out},
		"model.safetensors: wrong base":                                            {"patch", own, samplePatch, "-o", out},
		"cut.tbpatch: damaged patch: it is cut short":                              {"patch", sampleBase, cut, "-o", out},
		"does not start as a patch does":                                           {"patch", sampleBase, sampleResult, "-o", out},
		"cannot hold":                                                              {"patch", patchSamples + "table-base.tbop", patchSamples + "table.tbpatch", "-o", out + ".safetensors"},
		"would replace a file":                                                     {"diff", sampleBase, own, "-o", own},
		"use pull":                                                                 {"diff", "tcp://127.0.0.1:1", own, "-o", out},
		"standard input":                                                           {"diff", "-", "-", "-o", out},
		"names a folder":                                                           {"diff", own, own, "-o", out + "/"},
	} {
		got := invoke(t, "", args...)
		require.NotZero(t, got.code, args)
		require.Contains(t, got.stderr, want)
	}
	left, err := os.ReadDir(filepath.Dir(out))
	require.NoError(t, err)
	require.Empty(t, left)
	succeed(t, "verify", own)
}

func TestDiffAndPatchOverABucketAndAWebServer(t *testing.T) {
	server := mockstore.Start(t)
	server.Setenv(t)
	server.PutDir(t, "v/", patchSamples)
	for _, name := range []string{"model", "table"} {
		out := filepath.Join(t.TempDir(), "out.tbop")
		succeed(t, "diff", "s3://bucket/v/"+name+"-base.tbop", server.WebURL("v/"+name+"-result.tbop"), "-o", "s3://bucket/step.tbpatch")
		for _, location := range []string{"s3://bucket/step.tbpatch", server.WebURL("step.tbpatch")} {
			succeed(t, "patch", "s3://bucket/v/"+name+"-base.tbop", location, "-o", out)
			requireSameContent(t, patchSamples+name+"-result.tbop", out)
		}
	}
}

func TestAPatchGoesThroughAPipe(t *testing.T) {
	if _, err := os.Stat("/dev/stdout"); err != nil {
		t.Skip(err)
	}
	made, err := exec.CommandContext(t.Context(), os.Args[0], "diff", sampleBase, sampleResult, "-o", "/dev/stdout").Output()
	require.NoError(t, err)
	out := filepath.Join(t.TempDir(), "out.tbop")
	apply := exec.CommandContext(t.Context(), os.Args[0], "patch", sampleBase, "-", "-o", out)
	apply.Stdin = strings.NewReader(string(made))
	printed, err := apply.CombinedOutput()
	require.NoError(t, err, string(printed))
	requireSameContent(t, sampleResult, out)
}
