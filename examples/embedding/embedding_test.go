package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/cpu"

	"github.com/tensorbop/tensorbop/rpc"
)

// start runs the server until the test ends, and returns its URL.
func start(t *testing.T, args ...string) string {
	r, w := io.Pipe()
	done := make(chan error)
	go func() {
		err := run(t.Context(), w, append([]string{"serve"}, args...))
		w.CloseWithError(err)
		done <- err
	}()
	t.Cleanup(func() { assert.NoError(t, <-done) })
	line, err := bufio.NewReader(r).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(strings.TrimPrefix(line, "listening on "))
}

func output(t *testing.T, args ...string) string {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, args))
	return out.String()
}

func TestWordVectorsOverEveryTransport(t *testing.T) {
	vectors := filepath.Join(t.TempDir(), "glove.txt")
	require.NoError(t, os.WriteFile(vectors, []byte("cat 2 0 0\nkitten 3 4 0\nstock 0 0 1\nprices 0 0 5\n"), 0o600))
	web := start(t, "-vectors", vectors, "-listen", "http://127.0.0.1:0")
	socket := start(t, "-vectors", vectors, "-listen", "tcp://127.0.0.1:0")
	for _, url := range []string{socket, web, strings.Replace(web, "http", "ws", 1)} {
		require.Equal(t, "0: 3 values, from [1 0 0]\n1: 3 values, from [0 0 1]\n2: 3 values, from [0 0 0]\n",
			output(t, "stream", url, "The Cat!", "stock prices", "unknown"))
		if !cpu.IsBigEndian {
			require.Equal(t, " 0.60  a kitten\n 0.00  stock prices\n", output(t, "rank", url, "cat", "stock prices", "a kitten"))
		}
	}
}

func TestTheMatrixHoldsWhatTheStreamSends(t *testing.T) {
	if cpu.IsBigEndian {
		t.Skip("arrays are copied here")
	}
	client, err := rpc.Dial(start(t, "-listen", "tcp://127.0.0.1:0"))
	require.NoError(t, err)
	defer client.Close()
	texts := make([]string, 100)
	for i := range texts {
		texts[i] = fmt.Sprint("text ", i)
	}
	matrix, err := embedMatrix(t.Context(), client, texts)
	require.NoError(t, err)
	require.Equal(t, []int{100, 256, 8 + 2*256}, []int{matrix.Rows, matrix.Cols, matrix.Stride})
	require.NotEqual(t, matrix.Row(0), matrix.Row(1))

	next := 40
	embeddings, err := NewEmbedderClient(client).Stream(t.Context(), &Texts{Texts: texts}, rpc.WithCursor(uint64(next)))
	require.NoError(t, err)
	for e, err := range embeddings.All() {
		require.NoError(t, err)
		require.Equal(t, &Embedding{Index: uint32(next), Values: matrix.Row(next)}, e)
		next++
	}
	require.Equal(t, len(texts), next)

	_, err = embedMatrix(t.Context(), client, make([]string, maxBatch+1))
	require.Equal(t, rpc.ResourceExhausted, rpc.CodeOf(err))
}

func TestThePageHasTheMethodsID(t *testing.T) {
	script, err := files.ReadFile("page/embedder.js")
	require.NoError(t, err)
	require.Contains(t, string(script), fmt.Sprintf(`{ path: %q, id: %#08x }`, EmbedderStreamMethod.String(), EmbedderStreamMethod.ID))
}

func TestWrongUsage(t *testing.T) {
	require.ErrorContains(t, run(context.Background(), io.Discard, []string{"rank"}), "usage")
}
