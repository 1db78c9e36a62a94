package main

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// scrape returns each series' value.
func scrape(t require.TestingT, url string) map[string]float64 {
	resp, err := http.Get(url)
	require.NoError(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	values := map[string]float64{}
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); fields[0] != "#" {
			values[fields[0]], err = strconv.ParseFloat(fields[1], 64)
			require.NoError(t, err)
		}
	}
	return values
}

func TestCallsShowInAScrape(t *testing.T) {
	const size = 40_000
	file := filepath.Join(t.TempDir(), "model.safetensors")
	require.NoError(t, store.Write(file, []tensor.Tensor{{Name: "w", DType: tensor.U8, Shape: tensor.Shape{size}, Data: make([]byte, size)}}))
	r, w := io.Pipe()
	done := make(chan error)
	go func() {
		err := run(t.Context(), w, "tcp://127.0.0.1:0", "127.0.0.1:0", []string{file})
		w.CloseWithError(err)
		done <- err
	}()
	t.Cleanup(func() { assert.NoError(t, <-done) })
	var url, metrics string
	_, err := fmt.Fscanf(r, "listening on %s\nmetrics on %s\n", &url, &metrics)
	require.NoError(t, err)

	conn, err := rpc.Dial(url)
	require.NoError(t, err)
	defer conn.Close()
	client := tensorrpc.NewClient(conn)
	_, err = client.Gather(t.Context(), tensorrpc.Query{Tensor: "w", Rows: make([]int64, size)})
	require.NoError(t, err)
	_, err = client.Gather(t.Context(), tensorrpc.Query{Tensor: "absent", Rows: []int64{0}})
	require.Error(t, err)
	for id := range uint32(3) {
		_, err = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("No", "Such", 1000+id, "", "").Call(t.Context(), conn, nil)
		require.Error(t, err)
	}
	queries, err := client.GatherStream(t.Context())
	require.NoError(t, err)
	defer queries.Close()

	require.EventuallyWithT(t, func(t *assert.CollectT) { // a hook may run after its caller has the answer
		values := scrape(t, metrics)
		assert.Subset(t, values, map[string]float64{
			`bebop_server_calls_total{code="OK",method="/TensorStore/Gather",transport="tcp"}`:        1,
			`bebop_server_calls_total{code="NOT_FOUND",method="/TensorStore/Gather",transport="tcp"}`: 1,
			`bebop_server_calls_total{code="NOT_FOUND",method="/_bebop/unknown",transport="tcp"}`:     3,
			`bebop_server_call_duration_seconds_count{method="/TensorStore/Gather"}`:                  2,
			`bebop_server_running_calls{method="/TensorStore/Gather"}`:                                0,
			`bebop_server_running_calls{method="/TensorStore/GatherStream"}`:                          1,
		})
		assert.InDelta(t, size, values[`bebop_server_message_bytes_total{direction="sent",method="/TensorStore/Gather"}`], 200)
		assert.InDelta(t, 8*size, values[`bebop_server_message_bytes_total{direction="received",method="/TensorStore/Gather"}`], 200)
	}, 30*time.Second, 10*time.Millisecond)
}
