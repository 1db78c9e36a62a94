package e2e

import (
	"bufio"
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
	_ "github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

func futureClient(t *testing.T, url string, opts ...rpc.ClientOption) *rpc.Client {
	t.Helper()
	client, err := rpc.Dial(url, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func TestServeSharesFuturesThroughRedis(t *testing.T) {
	dir, redis := t.TempDir(), testredis.Start(t)
	tokens := filepath.Join(dir, "tokens")
	require.NoError(t, os.WriteFile(tokens, []byte("one\ntwo\n"), 0o600))
	replica := func(name, listen string) (string, *exec.Cmd) {
		file := filepath.Join(dir, name+".safetensors")
		require.NoError(t, store.Write(file, []tensor.Tensor{{Name: name, DType: tensor.U8, Shape: tensor.Shape{1}, Data: []byte{1}}}))
		return serve(t, file, "--listen", listen, "--token-file", tokens, "--redis", "unix://"+redis.Socket)
	}
	urlA, processA := replica("only-on-a", "tcp://127.0.0.1:0")
	urlB, _ := replica("only-on-b", "http://127.0.0.1:0")
	a, b := futureClient(t, urlA, rpc.WithToken("one")), futureClient(t, urlB, rpc.WithToken("one"))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()

	var calls batch.Batch
	list := rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("TensorStore", "List", methodid.Of("/TensorStore/List"), "", "")
	listing, key := batch.Call(&calls, list, &rpc.Raw{1, 0, 0, 0, 0}), future.WithKey(wire.NewUUID())
	f, err := future.DispatchBatch(ctx, a, &calls, key)
	require.NoError(t, err)
	_, err = future.ResumeBatch(b, &calls, f.ID()).Wait(ctx)
	require.NoError(t, err)

	require.NoError(t, processA.Process.Kill())
	repeat, err := future.DispatchBatch(ctx, b, &calls, key)
	require.NoError(t, err)
	_, err = repeat.Wait(ctx)
	require.NoError(t, err)
	response, err := listing.Get()
	require.NoError(t, err)
	require.Contains(t, string(*response), "only-on-a")

	_, err = future.ResumeBatch(futureClient(t, urlB, rpc.WithToken("two")), &calls, f.ID()).Wait(ctx)
	require.Equal(t, rpc.PermissionDenied, rpc.CodeOf(err), "%v", err)
}

// The command has no method that runs until told, so these replicas are a program of their own.
func TestTheFutureOfAKilledReplicaEnds(t *testing.T) {
	redis, program := testredis.Start(t), filepath.Join(t.TempDir(), "replica")
	output(t, "go", "build", "-o", program, "./replica")
	replica := func() (*rpc.Client, io.Writer, *os.Process) {
		cmd := exec.Command(program, redis.Socket)
		cmd.Stderr = t.Output()
		stdin, err := cmd.StdinPipe()
		require.NoError(t, err)
		stdout, err := cmd.StdoutPipe()
		require.NoError(t, err)
		start(t, cmd)
		url, err := bufio.NewReader(stdout).ReadString('\n')
		require.NoError(t, err)
		return futureClient(t, strings.TrimSpace(url)), stdin, cmd.Process
	}
	a, inputA, processA := replica()
	b, _, _ := replica()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	line := rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Replica", "Line", 0x100, "", "")

	f, err := future.Dispatch(ctx, a, line, nil)
	require.NoError(t, err)
	_, err = io.WriteString(inputA, "from a\n")
	require.NoError(t, err)
	response, err := future.Resume(b, line, f.ID()).Wait(ctx)
	require.NoError(t, err)
	require.Equal(t, "from a", string(*response))

	f, err = future.Dispatch(ctx, a, line, nil)
	require.NoError(t, err)
	require.NoError(t, processA.Kill())
	_, err = future.Resume(b, line, f.ID()).Wait(ctx)
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), "%v", err)
	require.ErrorContains(t, err, "the server that ran the future is gone")
}

func TestReleasedReplicasShareARedisWithOurs(t *testing.T) {
	redis, model := testredis.Start(t), writeWeights(t, []byte{7, 8})
	replica := func(command string) *rpc.Client {
		return futureClient(t, listening(t, exec.Command(command, "serve", model, "--listen", "tcp://127.0.0.1:0", "--redis", "unix://"+redis.Socket)))
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	list, all := rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("TensorStore", "List", methodid.Of("/TensorStore/List"), "", ""), &rpc.Raw{1, 0, 0, 0, 0}
	old := replica(released(t, "tensorbop"))
	earlier, err := future.Dispatch(ctx, old, list, all)
	require.NoError(t, err)
	want, err := earlier.Wait(ctx)
	require.NoError(t, err)

	ours := replica(tensorbop(t))
	got, err := future.Resume(ours, list, earlier.ID()).Wait(ctx)
	require.NoError(t, err)
	require.Equal(t, want, got, "what the release stored before ours started")

	for _, pair := range [][2]*rpc.Client{{old, ours}, {ours, old}} {
		key := future.WithKey(wire.NewUUID())
		f, err := future.Dispatch(ctx, pair[0], list, all, key)
		require.NoError(t, err)
		got, err := future.Resume(pair[1], list, f.ID()).Wait(ctx)
		require.NoError(t, err)
		require.Contains(t, string(*got), "weights")
		repeat, err := future.Dispatch(ctx, pair[1], list, all, key)
		require.NoError(t, err)
		require.Equal(t, f.ID(), repeat.ID())
	}
}
