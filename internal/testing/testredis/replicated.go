package testredis

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
)

// MasterName is the name under which the sentinels know their master.
const MasterName = "futures"

// A Set is a Redis Cluster or a Sentinel set, in which one master has a replica.
type Set struct {
	// Addrs are the addresses to give a client: the cluster's nodes, or the sentinels.
	Addrs []string

	t               testing.TB
	master, replica *node
}

// A node is a redis-server process on loopback.
type node struct {
	*redis.Client
	port, busPort string
	cmd           *exec.Cmd
}

// StartCluster starts three masters, and a replica of the master that holds key.
// That master's address comes first.
func StartCluster(t testing.TB, key string) *Set {
	t.Helper()
	s, ctx := &Set{t: t}, t.Context()
	nodes := make([]*node, 4)
	for i := range nodes {
		nodes[i] = startNode(t, "cluster-enabled yes\ncluster-port BUS\ncluster-node-timeout 2000\ncluster-replica-validity-factor 0")
		s.Addrs = append(s.Addrs, nodes[i].Options().Addr)
	}
	s.master, s.replica = nodes[0], nodes[3]
	const slots = 16384
	first := int(s.master.ClusterKeySlot(ctx, key).Val())
	for i, n := range nodes[:3] {
		var owned []int
		for slot := i * slots / 3; slot < (i+1)*slots/3; slot++ {
			owned = append(owned, (first+slot)%slots)
		}
		require.NoError(t, n.ClusterAddSlots(ctx, owned...).Err())
		for _, other := range nodes[i+1:] {
			require.NoError(t, n.Do(ctx, "CLUSTER", "MEET", "127.0.0.1", other.port, other.busPort).Err())
		}
	}
	id := s.master.ClusterMyID(ctx).Val()
	s.await("a replica", func() bool { return s.replica.ClusterReplicate(ctx, id).Err() == nil })
	for _, n := range nodes {
		s.await("the cluster", func() bool {
			replicas, _ := n.Do(ctx, "CLUSTER", "REPLICAS", id).Slice()
			return strings.Contains(n.ClusterInfo(ctx).Val(), "cluster_state:ok") && len(replicas) == 1
		})
	}
	return s
}

// StartSentinels starts a master, its replica and three sentinels.
func StartSentinels(t testing.TB) *Set {
	t.Helper()
	s := &Set{t: t, master: startNode(t, "")}
	s.replica = startNode(t, "replicaof 127.0.0.1 "+s.master.port)
	s.awaitReplication()
	var sentinels []*node
	for range 3 {
		// The program redis-sentinel is redis-server with this flag.
		n := startNode(t, fmt.Sprintf("sentinel monitor %[1]s 127.0.0.1 %[2]s 2\nsentinel down-after-milliseconds %[1]s 1500\nsentinel failover-timeout %[1]s 3000",
			MasterName, s.master.port), "--sentinel")
		sentinels, s.Addrs = append(sentinels, n), append(s.Addrs, n.Options().Addr)
	}
	for _, n := range sentinels {
		s.await("the sentinels", func() bool { return strings.Contains(n.Info(t.Context()).Val(), "slaves=1,sentinels=3") })
	}
	return s
}

// FailOver waits until the replica has all of the master's data, and stops the master
// with the signal. It returns once the replica has taken over.
func (s *Set) FailOver(signal os.Signal) {
	s.t.Helper()
	s.awaitReplication()
	require.NoError(s.t, s.master.cmd.Process.Signal(signal))
	s.await("the failover", func() bool {
		return strings.Contains(s.replica.Info(s.t.Context(), "replication").Val(), "role:master")
	})
}

func (s *Set) awaitReplication() {
	s.t.Helper()
	s.await("replication", func() bool {
		// WAIT covers the stream up to this connection's last write, which here is a PUBLISH.
		pipe, ctx := s.master.Pipeline(), s.t.Context()
		pipe.Eval(ctx, "return redis.call('PUBLISH', 'testredis', '')", nil)
		replicas := pipe.Do(ctx, "WAIT", 1, 500)
		_, _ = pipe.Exec(ctx)
		return replicas.Val() == int64(1)
	})
}

func (s *Set) await(what string, done func() bool) {
	s.t.Helper()
	require.Eventually(s.t, done, time.Minute, 20*time.Millisecond, "waiting for %s", what)
}

// startNode starts a server with these lines of configuration, in which BUS stands
// for a second free port. It starts again if another process takes a port first.
func startNode(t testing.TB, config string, flags ...string) *node {
	t.Helper()
	program, dir := testenv.Program(t, "redis-server"), t.TempDir()
	for range 5 {
		n, path := &node{port: freePort(t), busPort: freePort(t)}, filepath.Join(dir, "redis.conf")
		lines := fmt.Sprintf("bind 127.0.0.1\nport %s\ndir %q\nlogfile log\nsave \"\"\nrepl-diskless-sync-delay 0\n%s\n",
			n.port, dir, strings.ReplaceAll(config, "BUS", n.busPort))
		require.NoError(t, os.WriteFile(path, []byte(lines), 0o600))
		n.cmd = exec.Command(program, append([]string{path}, flags...)...)
		require.NoError(t, n.cmd.Start())
		n.Client = redis.NewClient(&redis.Options{Addr: "127.0.0.1:" + n.port, MaxRetries: -1})
		running, exited := context.WithCancel(context.Background())
		go func() { _ = n.cmd.Wait(); exited() }()
		t.Cleanup(func() {
			_, _ = n.Close(), n.cmd.Process.Kill()
			<-running.Done()
		})
		require.Eventually(t, func() bool {
			log, _ := os.ReadFile(filepath.Join(dir, "log"))
			return running.Err() != nil || strings.Contains(string(log), "Ready to accept") || strings.Contains(string(log), "+monitor")
		}, time.Minute, 5*time.Millisecond, "redis-server did not start")
		if running.Err() == nil {
			return n
		}
	}
	log, _ := os.ReadFile(filepath.Join(dir, "log"))
	t.Fatalf("redis-server did not start:\n%s", log)
	return nil
}

func freePort(t testing.TB) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	return port
}
