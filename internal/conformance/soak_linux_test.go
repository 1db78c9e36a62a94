package conformance_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/tensorbop/tensorbop/internal/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

var soakTime = flag.Duration("soak", 2*time.Second, "how long TestSoak runs")

const soakRows, soakColumns = 4096, 256

// TestSoak mixes every type of call with cancellations, dropped connections and
// file swaps. A call may fail for those reasons, but never gives a wrong byte.
func TestSoak(t *testing.T) {
	dir := t.TempDir()
	goroutines := goleak.IgnoreCurrent()
	descriptors, heap := openDescriptors(t), liveHeap()

	t.Run("load", func(t *testing.T) { soak(t, filepath.Join(dir, "table.tbop")) })

	goleak.VerifyNone(t, goroutines)
	require.LessOrEqual(t, openDescriptors(t), descriptors)
	require.Less(t, liveHeap(), heap+8<<20)
	mappings, err := os.ReadFile("/proc/self/maps")
	require.NoError(t, err)
	require.NotContains(t, string(mappings), dir)
}

func openDescriptors(t *testing.T) int {
	time.Sleep(time.Millisecond) // the runtime opens its poller's two descriptors at the first timer
	entries, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	return len(entries)
}

func liveHeap() uint64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&m)
	return m.HeapAlloc
}

func soak(t *testing.T, path string) {
	service := tensorrpc.NewService()
	defer service.Close()
	require.NoError(t, publish(service, path, 0))
	ctx, stop := context.WithTimeout(t.Context(), *soakTime)
	defer stop()

	var mu sync.Mutex
	passed, failed := map[string]int{}, 0
	var work sync.WaitGroup
	var sockets sockets
	names := slices.Sorted(maps.Keys(soakCalls))
	for _, via := range []string{"tcp", "tls", "unix", "h2c", "ws"} {
		server := conformance.NewServer(soakHandler)
		defer server.Close()
		service.Register(server)
		url, opts := transports[via].Start(t, server)
		client, err := rpc.Dial(url, append(opts, rpc.WithDialer(sockets.dial))...)
		require.NoError(t, err)
		defer client.Close()
		for worker := range 3 {
			work.Go(func() {
				for i := worker; ctx.Err() == nil && !t.Failed(); i++ {
					name := names[i%len(names)]
					err := disturbed(soakCalls[name], client)
					assert.True(t, err == nil || excusable(err), "%s over %s: %v", name, via, err)
					mu.Lock()
					if err == nil {
						passed[name]++
					} else {
						failed++
					}
					mu.Unlock()
				}
			})
		}
	}
	for round := uint32(1); ctx.Err() == nil && !t.Failed(); round++ {
		time.Sleep(25 * time.Millisecond)
		if sockets.dropOne(); round%8 == 0 {
			assert.NoError(t, publish(service, path, round))
		}
	}
	work.Wait()
	t.Logf("right: %v; interrupted: %d", passed, failed)
	require.NotEmpty(t, passed)
}

// disturbed makes a call, and cancels one in five at a random moment.
func disturbed(call func(context.Context, *rpc.Client) error, client *rpc.Client) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if rand.N(5) == 0 {
		defer time.AfterFunc(rand.N(5*time.Millisecond), cancel).Stop()
	}
	return call(ctx, client)
}

func excusable(err error) bool {
	code := rpc.CodeOf(err)
	return code == rpc.Unavailable || code == rpc.Cancelled || errors.Is(err, tensorrpc.ErrChanged)
}

// sockets remembers the latest connections, to drop them.
type sockets struct {
	mu     sync.Mutex
	recent [32]net.Conn
}

func (s *sockets) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recent[rand.N(len(s.recent))] = conn
	return conn, err
}

func (s *sockets) dropOne() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if conn := s.recent[rand.N(len(s.recent))]; conn != nil {
		_ = conn.Close()
	}
}

// publish serves a new table, whose every element is its own index plus the version.
func publish(service *tensorrpc.Service, path string, version uint32) error {
	values := make([]uint32, soakRows*soakColumns)
	for i := range values {
		values[i] = uint32(i) + version
	}
	table, err := tensor.New("table", tensor.Shape{soakRows, soakColumns}, values)
	if err != nil {
		return err
	}
	return errors.Join(store.Write(path, []tensor.Tensor{table}), service.Load(path))
}

// checkRows checks that t holds the given rows, all of one version.
func checkRows(t tensor.Tensor, rows []int64) error {
	values, err := tensor.View[uint32](t)
	if err != nil || len(values) != len(rows)*soakColumns {
		return fmt.Errorf("got %v for %d rows: %w", t, len(rows), err)
	}
	version := values[0] - uint32(rows[0])*soakColumns
	for i, v := range values {
		if v != uint32(rows[i/soakColumns])*soakColumns+uint32(i%soakColumns)+version {
			return fmt.Errorf("element %d is wrong", i)
		}
	}
	return nil
}

var soakNoise = func() []byte {
	b := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

// someBytes returns a message of any size from 1 byte to 256 KiB, mostly small.
func someBytes() *rpc.Raw {
	m := rpc.Raw(soakNoise[rand.N(1<<19):][:1+rand.N(1<<rand.N(19))])
	return &m
}

func nthMessage(i int) []byte { return soakNoise[i*977%(1<<19):][:1+i*131%4000] }

// soakHandler sends as many messages as the metadata asks for, or else echoes.
func soakHandler(ctx context.Context, s *conformance.Stream) error {
	count, err := strconv.Atoi(s.Metadata()["count"])
	if err != nil {
		return conformance.Echo(ctx, s)
	}
	for i := int(s.Cursor()); i < count && err == nil; i++ {
		err = s.Send(nthMessage(i), uint64(i+1))
	}
	return err
}

func sameBytes(got *rpc.Raw, want []byte, err error) error {
	if err == nil && !bytes.Equal(*got, want) {
		return fmt.Errorf("got %d bytes that differ from the %d sent", len(*got), len(want))
	}
	return err
}

var soakCalls = map[string]func(context.Context, *rpc.Client) error{
	"unary": func(ctx context.Context, c *rpc.Client) (err error) {
		for i := 0; i < 20 && err == nil; i++ {
			m := someBytes()
			got, callErr := conformance.Unary.Call(ctx, c, m)
			err = sameBytes(got, *m, callErr)
		}
		return err
	},
	"download": func(ctx context.Context, c *rpc.Client) error {
		count, i := rand.N(3000), 0
		stream, err := conformance.Download.Call(ctx, c, nil,
			rpc.WithMetadata(rpc.Metadata{"count": strconv.Itoa(count)}), rpc.WithResume(), rpc.WithReuse())
		if err != nil {
			return err
		}
		for got, err := range stream.All() {
			if err := sameBytes(got, nthMessage(i), err); err != nil {
				return err
			}
			i++
		}
		if i != count {
			return fmt.Errorf("got %d messages of %d", i, count)
		}
		return nil
	},
	"upload": func(ctx context.Context, c *rpc.Client) error {
		stream, err := conformance.Upload.Call(ctx, c)
		if err != nil {
			return err
		}
		defer stream.Close()
		var sent []byte
		for i := 0; i < 10 && err == nil; i++ {
			m := someBytes()
			sent, err = append(sent, *m...), stream.Send(m)
		}
		got, err := stream.CloseAndReceive()
		return sameBytes(got, sent, err)
	},
	"duplex": func(ctx context.Context, c *rpc.Client) error {
		stream, err := conformance.Duplex.Call(ctx, c)
		if err != nil {
			return err
		}
		defer stream.Close()
		for i := 0; i < 10 && err == nil; i++ {
			m := someBytes()
			if err = stream.Send(m); err == nil || errors.Is(err, io.EOF) {
				got, receiveErr := stream.Receive()
				err = sameBytes(got, *m, receiveErr)
			}
		}
		return err
	},
	"pull": func(ctx context.Context, c *rpc.Client) error {
		model, err := tensorrpc.NewClient(c).Pull(ctx, tensorrpc.WithShardSize(4096<<rand.N(9)))
		if err != nil {
			return err
		}
		rows := make([]int64, soakRows)
		for i := range rows {
			rows[i] = int64(i)
		}
		return checkRows(model.Tensors[0], rows)
	},
	"gather": func(ctx context.Context, c *rpc.Client) error {
		rows := make([]int64, 1+rand.N(300))
		for i := range rows {
			rows[i] = rand.Int64N(soakRows)
		}
		got, err := tensorrpc.NewClient(c).Gather(ctx, tensorrpc.Query{Tensor: "table", Rows: rows})
		if err != nil {
			return err
		}
		return checkRows(got.Tensor, rows)
	},
}
