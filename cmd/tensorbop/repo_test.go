package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/internal/testing/testtable"
	"github.com/tensorbop/tensorbop/internal/testing/trainer"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const stepSize = 3 << 20

// stepFile writes the weights of a training step, and returns their path.
func stepFile(t *testing.T, step int) string {
	path := filepath.Join(t.TempDir(), "step.safetensors")
	require.NoError(t, store.Write(path, trainer.Model(stepSize, step), store.WithMetadata(map[string]string{"format": "pt"})))
	return path
}

func publishStep(t *testing.T, repository string, step int) string {
	t.Helper()
	return succeed(t, "publish", stepFile(t, step), repository, "--meta", "step="+strconv.Itoa(step))
}

func listVersions(t *testing.T, repository string) (versions []listedVersion) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(succeed(t, "versions", repository, "--json")), &versions))
	return versions
}

// awaitDigest waits until a server has the version with that digest.
func awaitDigest(t *testing.T, digest string, args ...string) {
	t.Helper()
	require.Eventually(t, func() bool {
		var all catalogue
		return json.Unmarshal([]byte(invoke(t, "", append([]string{"ls", "--json"}, args...)...).stdout), &all) == nil && all.Version == digest
	}, time.Minute, 10*time.Millisecond)
}

func TestARepositoryIsPublishedToAndReadLikeAFile(t *testing.T) {
	mockstore.Start(t).Setenv(t)
	for _, r := range []string{filepath.Join(t.TempDir(), "a new", "repo"), "s3://bucket/a repo/", "s3://bucket/no-slash"} {
		assert.Contains(t, fail(t, exitFailure, "versions", r), "nothing has been published there")
		assert.Regexp(t, `^published version 1: 5 tensors, .*stored as snapshot 3\.\d+ Mi?B`, publishStep(t, r, 1))
		assert.Regexp(t, `^published version 2: .*stored as patch [\d.]+ [kK]i?B,`, publishStep(t, r, 2))
		third := stepFile(t, 3)
		succeed(t, "publish", third, r, "--base", stepFile(t, 2), "--meta", "note=a;b=c\x1b", "--meta", "step=3")
		assert.Regexp(t, `(?m)^\* 3 .* patch .* note="a;b=c\\x1b" step=3$`, succeed(t, "versions", r))

		want, out := listed(t, third), filepath.Join(t.TempDir(), "out.tbop")
		assert.Equal(t, want, listed(t, r))
		assert.Equal(t, succeed(t, "get", third, "layer.1", "--rows", "2000,0"), succeed(t, "get", r, "layer.1", "--rows", "2000,0"))
		assert.Contains(t, succeed(t, "verify", r), "ok, 5 tensors")
		succeed(t, "convert", r, out)
		assert.Equal(t, want, listed(t, out))
		assert.Contains(t, succeed(t, "ls", out), listVersions(t, r)[2].Digest)
		assert.Equal(t, want, listed(t, servingTCP(t, r)))

		assert.Equal(t, "version 2 is current\n", succeed(t, "rollback", r))
		assert.Equal(t, listed(t, stepFile(t, 2)), listed(t, r))
		assert.Contains(t, succeed(t, "prune", r, "--keep", "1"), "removed 1 version and 1 object")
		assert.Contains(t, fail(t, exitFailure, "rollback", r), "has been pruned")
		succeed(t, "rollback", r, "3")
		versions := listVersions(t, r)
		require.Len(t, versions, 2)
		assert.True(t, !versions[0].Current && versions[1].Current)
		assert.Equal(t, want, listed(t, r))
	}
}

func TestWrongUseOfARepositoryIsExplained(t *testing.T) {
	r, model := t.TempDir(), smallModel(t)
	succeed(t, "publish", model, r)
	for want, args := range map[string][]string{
		"--keep must be at least 1": {"prune", r, "--keep", "0"},
		"--keep=N":                  {"prune", r},
		"versions count from 1":     {"rollback", r, "0"},
		"is a server":               {"publish", model, "tcp://127.0.0.1:1"},
		"pull from":                 {"publish", "tcp://127.0.0.1:1", r},
		"is not a repository":       {"serve", model, "--follow"},
		"takes one repository":      {"serve", r, r, "--follow"},
		"served alone":              {"serve", r, model},
		"cannot take --push-dir":    {"serve", r, "--follow", "--push-dir", r},
		"--upstream flags":          {"serve", r, "--follow", "--upstream-token-file", model},
	} {
		assert.Contains(t, fail(t, exitUsage, args...), want)
	}
	assert.Contains(t, fail(t, exitFailure, "publish", r, model), "is a file, and a repository is a folder", "the arguments are swapped")
	assert.Contains(t, fail(t, exitFailure, "rollback", r), "none came before version 1")
	assert.Contains(t, fail(t, exitFailure, "serve", r, "--hold", "1"), "no partition 1")
	assert.Len(t, listVersions(t, r), 1)

	snapshots, _ := filepath.Glob(filepath.Join(r, "objects", "*.tbop"))
	require.NoError(t, os.Truncate(snapshots[0], 100))
	for _, command := range []string{"ls", "verify", "serve"} {
		assert.Contains(t, fail(t, exitFailure, command, r), filepath.Base(snapshots[0]))
	}
}

func TestARelayNeedsItsServersToken(t *testing.T) {
	r, token := t.TempDir(), textFile(t, "token", "a-long-enough-secret\n")
	publishStep(t, r, 1)
	root := serving(t, []string{"http://127.0.0.1:0"}, r, "--follow", "--token-file", token)[0]
	relay, stranger := servingTCP(t, root, "--follow", "--upstream-token-file", token), servingTCP(t, root, "--follow")
	publishStep(t, r, 2)
	awaitDigest(t, listVersions(t, r)[1].Digest, relay)
	assert.Contains(t, fail(t, exitFailure, "ls", stranger), "waiting for its first version")
	assert.Contains(t, fail(t, exitFailure, "call", root, "TensorStore/Patch", `{"result": "`+listVersions(t, r)[1].Digest+`"}`), "UNAUTHENTICATED")
}

func TestServersFollowTheirOwnPartitionsOfATable(t *testing.T) {
	const rows = 2000
	r := t.TempDir()
	succeed(t, "publish", testtable.Folder(t, rows, 1, 4), r)
	relay := servingTCP(t, r, "--follow")
	var conns []*rpc.Client
	for _, args := range [][]string{{r, "--hold", "0,3"}, {relay, "--hold", "1-2"}} {
		conn, err := rpc.Dial(servingTCP(t, append(args, "--follow")...))
		require.NoError(t, err)
		defer conn.Close()
		conns = append(conns, conn)
	}
	client := tensorrpc.NewClient(conns[0], conns[1])
	for version := 1; version <= 3; version++ {
		folder := testtable.Folder(t, rows, version, 4)
		succeed(t, "publish", folder, r)
		for got, deadline := 0, time.Now().Add(time.Minute); got != version; {
			var err error
			got, err = testtable.CheckLookup(t.Context(), client, testtable.Keys(0, 64), rows) // it fails if versions are mixed
			require.NoError(t, err)
			require.True(t, time.Now().Before(deadline))
		}
		assert.Equal(t, succeed(t, "ls", folder), succeed(t, "ls", r))
	}
	assert.Contains(t, succeed(t, "verify", r), "ok")
}

func TestPullFetchesOnlyTheDifferenceFromABase(t *testing.T) {
	bucket := mockstore.Start(t)
	bucket.Setenv(t)
	const r = "s3://bucket/repo/"
	for step := 1; step <= 3; step++ {
		publishStep(t, r, step)
	}
	third := stepFile(t, 3)
	want := listed(t, third)
	for source, hasPatches := range map[string]bool{r: true, servingTCP(t, r): true, servingTCP(t, third): false, third: false} {
		for step, known := range map[int]bool{1: hasPatches, 3: source != third, 9: false} {
			file, sent := stepFile(t, step), bucket.Sent()
			got := invoke(t, "", "pull", source, "--base", file, "-o", file)
			require.Zero(t, got.code, got.stderr)
			assert.Equal(t, want, listed(t, file))
			assert.Equal(t, !known, strings.Contains(got.stderr, "pulling everything"), "%s from step %d: %s", source, step, got.stderr)
			assert.Equal(t, source == r && !known, bucket.Sent()-sent > stepSize/20)
		}
	}
	out, plain := filepath.Join(t.TempDir(), "out.tbop"), filepath.Join(t.TempDir(), "plain.tbop")
	succeed(t, "pull", r, "--base", stepFile(t, 2), "-o", out, "--match", "layer.1", "--dtype", "F32")
	succeed(t, "pull", r, "-o", plain, "--match", "layer.1", "--dtype", "F32")
	assert.Equal(t, listed(t, plain), listed(t, out))
	assert.Contains(t, fail(t, exitFailure, "pull", r, "--base", out+".absent", "-o", out), "--base")
}
