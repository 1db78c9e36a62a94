package main

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc/future"
)

// requireFailover checks that replicas with these two URLs share futures before and after a failover.
func requireFailover(t *testing.T, set *testredis.Set, firstURL, secondURL string) {
	model := smallModel(t)
	first, second := dial(t, servingTCP(t, model, "--redis", firstURL)), dial(t, servingTCP(t, model, "--redis", secondURL))
	before, err := future.Dispatch(t.Context(), first, listMethod, emptyMessage)
	require.NoError(t, err)
	_, err = before.Wait(t.Context())
	require.NoError(t, err)

	set.FailOver(os.Kill)
	require.Eventually(t, func() bool { return listLater(t, first, second) == nil }, 30*time.Second, 50*time.Millisecond)
	listing, err := future.Resume(second, listMethod, before.ID()).Wait(t.Context())
	require.NoError(t, err)
	require.Contains(t, string(*listing), "embed")
}

func TestRedisClusterAndSentinels(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for Redis to elect a master")
	}
	t.Parallel()
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		set := testredis.StartCluster(t, "{bebop-futures}")
		requireFailover(t, set, "redis://"+set.Addrs[0], "redis://"+set.Addrs[1]+"?addr="+set.Addrs[2])
	})
	t.Run("sentinels", func(t *testing.T) {
		t.Parallel()
		set := testredis.StartSentinels(t)
		url := "redis://" + set.Addrs[0] + "/2"
		require.Contains(t, fail(t, exitUsage, "serve", smallModel(t), "--listen", "tcp://127.0.0.1:0", "--redis", url), "master_name")
		url += "?master_name=" + testredis.MasterName
		requireFailover(t, set, url, url+"&addr="+strings.Join(set.Addrs[1:], "&addr="))
	})
}

func TestWrongRedisURLs(t *testing.T) {
	for query, want := range map[string]string{
		"/3?addr=127.0.0.1:0":                "only database 0",
		"?addr=nowhere":                      "nowhere",
		"?master_name=m&route_randomly=true": "route_randomly",
		"?master_name=m&colour=red":          "colour",
	} {
		message := fail(t, exitUsage, "serve", smallModel(t), "--listen", "tcp://127.0.0.1:0", "--redis", "redis://:secret@127.0.0.1:0"+query)
		require.Contains(t, message, want)
		require.NotContains(t, message, "secret")
	}
}
