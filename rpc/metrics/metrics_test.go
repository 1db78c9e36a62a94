package metrics_test

import (
	"context"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/metrics"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/repo"
)

// scrape returns each series' value, by its name and labels without the common prefix.
func scrape(t *testing.T, registry *prometheus.Registry) map[string]float64 {
	page := httptest.NewRecorder()
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(page, httptest.NewRequest("GET", "/", nil))
	require.Equal(t, 200, page.Code, page.Body.String())
	values := map[string]float64{}
	for line := range strings.Lines(page.Body.String()) {
		if series, ok := strings.CutPrefix(line, "tensorbop_"); ok {
			name, text, _ := strings.Cut(strings.TrimSpace(series), " ")
			value, err := strconv.ParseFloat(text, 64)
			require.NoError(t, err)
			values[name] = value
		}
	}
	return values
}

func method(id uint32) *rpc.UnaryMethod[rpc.Raw, rpc.Raw] {
	return rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Demo", "Echo", id, "Raw", "Raw")
}

func TestCallsAreCountedUnderBoundedLabels(t *testing.T) {
	registry, echo := prometheus.NewPedanticRegistry(), method(0x1000)
	server := rpc.NewServer(metrics.ServerOptions(registry)...)
	entered, release := make(chan struct{}), make(chan struct{})
	echo.Register(server, func(_ context.Context, m *rpc.Raw) (*rpc.Raw, error) {
		if len(*m) == 0 {
			return nil, rpc.Errorf(rpc.InvalidArgument, "empty")
		}
		close(entered)
		<-release
		return new((*m)[:2]), nil
	})
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	defer server.Close()
	client, err := rpc.Dial(listener.URL())
	require.NoError(t, err)
	defer client.Close()

	go func() {
		defer close(release)
		<-entered
		assert.Equal(t, 1.0, scrape(t, registry)[`running_calls{method="/Demo/Echo"}`])
	}()
	_, err = echo.Call(t.Context(), client, new(rpc.Raw("hello")))
	require.NoError(t, err)
	for id := range uint32(20) {
		_, err = method(0x1000+id).Call(t.Context(), client, nil)
		require.Error(t, err)
	}
	values := scrape(t, registry)
	for series, want := range map[string]float64{
		`calls_total{code="OK",method="/Demo/Echo"}`:                    1,
		`calls_total{code="INVALID_ARGUMENT",method="/Demo/Echo"}`:      1,
		`calls_total{code="NOT_FOUND",method="/_bebop/unknown"}`:        19,
		`message_bytes_total{direction="received",method="/Demo/Echo"}`: 5,
		`message_bytes_total{direction="sent",method="/Demo/Echo"}`:     2,
		`call_duration_seconds_count{method="/Demo/Echo"}`:              2,
		`running_calls{method="/Demo/Echo"}`:                            0,
	} {
		require.Contains(t, values, series)
		assert.Equal(t, want, values[series], series)
	}
}

func TestAFollowersVersionReplacesTheLast(t *testing.T) {
	r, err := repo.Open(t.Context(), t.TempDir())
	require.NoError(t, err)
	defer r.Close()
	weights := make([]float32, 100_000)
	publish := func() {
		weights[0]++
		w, err := tensor.New("w", tensor.Shape{100_000}, weights)
		require.NoError(t, err)
		_, err = r.PublishTensors(t.Context(), []tensor.Tensor{w}, nil)
		require.NoError(t, err)
	}
	publish()
	registry, service, follower := prometheus.NewPedanticRegistry(), tensorrpc.NewService(), repo.NewFollower(r)
	defer service.Close()
	metrics.WatchTensors(registry, service)
	metrics.WatchFollower(registry, follower)

	last := "none"
	for v, err := range service.Follow(t.Context(), follower) {
		require.NoError(t, err)
		version, err := service.Version(t.Context())
		require.NoError(t, err)
		values := scrape(t, registry)
		assert.Equal(t, 1.0, values[`version_info{version="`+version+`"}`])
		assert.NotContains(t, values, `version_info{version="`+last+`"}`)
		assert.Equal(t, float64(v.Number), values["follower_version"])
		assert.Equal(t, float64(v.Number-1), values[`follower_files_total{by="patch"}`])
		assert.Contains(t, values, "follower_lag_seconds")
		if last = version; v.Number == 2 {
			break
		}
		publish()
	}
	require.NotEqual(t, "none", last)
}
