//go:build unix

package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/tests3"
	"github.com/tensorbop/tensorbop/internal/testing/trainer"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/repo"
)

func TestAServerIsReadyOnceItHasAVersion(t *testing.T) {
	r := filepath.Join(t.TempDir(), "repo")
	p := startServe(t, nil, []string{"http"}, r, "--follow")
	assert.Contains(t, probe(t, p.urls[0], "/healthz", nil), "200")
	assert.Regexp(t, "^503 .*waiting for its first version", probe(t, p.urls[0], "/readyz", nil))
	publishStep(t, r, 1)
	awaitDigest(t, listVersions(t, r)[0].Digest, p.urls[0])
	assert.Contains(t, probe(t, p.urls[0], "/readyz", nil), "200")
	assert.Contains(t, p.hangUp(), "reloaded")
	assert.Contains(t, p.log(), `msg=serving version=1`)

	fixed := startServe(t, nil, []string{"tcp"}, r)
	publishStep(t, r, 2)
	awaitDigest(t, listVersions(t, r)[1].Digest, p.urls[0])
	assert.Equal(t, listed(t, stepFile(t, 1)), listed(t, fixed.urls[0]))
	assert.Contains(t, fixed.hangUp(), "reloaded")
	assert.Equal(t, listed(t, stepFile(t, 2)), listed(t, fixed.urls[0]))
}

func TestKillsAtRandomLeaveWholeVersions(t *testing.T) {
	t.Run("Folder", func(t *testing.T) { killAtRandom(t, t.TempDir(), 12) })
	t.Run("SeaweedFS", func(t *testing.T) {
		if testing.Short() {
			t.Skip("starts a server")
		}
		tests3.Start(t).Setenv(t)
		killAtRandom(t, "s3://bucket/killed/", 8)
	})
}

// killAtRandom kills a publisher in each round, and with it a prune, a relay or a follower.
func killAtRandom(t *testing.T, r string, rounds int) {
	if more, _ := strconv.Atoi(os.Getenv("TENSORBOP_KILL_ROUNDS")); more > 0 {
		rounds = more
	}
	t.Setenv("TMPDIR", t.TempDir())
	publishStep(t, r, 0)
	start := time.Now()
	first := stepFile(t, 1)
	require.NoError(t, exec.Command(os.Args[0], "publish", first, r, "--meta", "step=1").Run())
	usual := time.Since(start)

	relayURL := socketURL(t)
	starters := []func() *serveProcess{
		func() *serveProcess { return startServe(t, nil, []string{"tcp"}, r, "--follow", "--listen", relayURL) },
		func() *serveProcess { return startServe(t, nil, []string{"tcp"}, relayURL, "--follow") },
		func() *serveProcess {
			return startServe(t, nil, []string{"tcp"}, relayURL, "--follow", "--max-model-memory", "1")
		},
	}
	var servers []*serveProcess
	for _, start := range starters {
		servers = append(servers, start())
	}
	// Whatever a server gives is a whole step. One that has just started may have none yet.
	served := func(p *serveProcess) int {
		model, err := tensorrpc.NewClient(connect(t, p.urls[0], nil)).Pull(t.Context(), tensorrpc.WithRetryTimeout(0))
		if err != nil {
			require.ErrorContains(t, err, "waiting for its first version")
			return -1
		}
		defer model.Close()
		return trainer.RequireWhole(t, stepSize, model.Tensors)
	}
	current := func() int {
		opened, err := repo.Open(t.Context(), r)
		require.NoError(t, err)
		c, err := opened.Checkout(t.Context(), 0)
		require.NoError(t, err)
		defer c.Close()
		step := trainer.RequireWhole(t, stepSize, trainer.Read(t, c.Files[0]))
		require.Equal(t, trainer.Metadata(step), c.Version.Metadata)
		return step
	}
	before, interrupted := 1, 0
	for step := 2; step < 2+rounds; step++ {
		publisher := exec.Command(os.Args[0], "publish", stepFile(t, step), r, "--meta", fmt.Sprint("step=", step))
		pruner := exec.Command(os.Args[0], "prune", r, "--keep", "1")
		require.NoError(t, publisher.Start())
		require.NoError(t, pruner.Start())
		victim := rand.IntN(len(servers))
		kills := []*os.Process{publisher.Process, pruner.Process, servers[victim].Process}
		for _, i := range rand.Perm(len(kills)) {
			time.Sleep(rand.N(usual * 2 / 3))
			_ = kills[i].Kill()
		}
		_, _ = pruner.Wait(), servers[victim].Wait()
		finished := publisher.Wait() == nil
		now := current()
		require.True(t, now == step || !finished && now == before, "step %d, after %d: %d", step, before, now)
		if before = now; !finished {
			interrupted++
		}
		servers[victim] = starters[victim]()
		for _, p := range servers {
			require.LessOrEqual(t, served(p), now)
		}
	}
	t.Logf("%d of %d publishers were killed before they ended", interrupted, rounds)

	publishStep(t, r, 2+rounds)
	succeed(t, "prune", r, "--keep", "1")
	for _, p := range servers {
		awaitDigest(t, listVersions(t, r)[0].Digest, p.urls[0])
		require.Equal(t, 2+rounds, served(p))
	}
}
