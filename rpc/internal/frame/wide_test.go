package frame_test

import (
	"bytes"
	"io"
	"net"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
)

// A gatherer is a recorder that passes for a plain socket.
type gatherer struct{ recorder }

func (*gatherer) Direct() bool { return true }

func (g *gatherer) WriteBuffers(v *net.Buffers) error {
	_, err := v.WriteTo(&g.recorder)
	return err
}

// burst writes n frames of 3,000 bytes that differ, and returns their encoding.
func burst(t *testing.T, w *frame.Writer, n int) (want []byte) {
	for i := range n {
		m := rpc.Raw(bytes.Repeat([]byte{byte(i), byte(i >> 8)}, 1500))
		want = append(frame.Header{Length: 3000}.Append(want), m...)
		require.NoError(t, w.Write(&frame.Frame{Record: &m, Size: len(m)}, frame.Burst))
	}
	return want
}

func TestSustainedBurstIsWrittenInWidePieces(t *testing.T) {
	runtime.GC() // frees the wide buffers that other tests have dropped
	synctest.Test(t, func(t *testing.T) {
		var g gatherer
		w := frame.NewWriter(&g, nil)
		for range 80 { // a full queue makes the burst a sustained one
			require.NoError(t, w.Write(frameOf(3000), frame.Hold))
		}
		require.NoError(t, w.Flush())
		g.writes = nil
		want := burst(t, w, 1000)
		require.NoError(t, w.Flush())
		require.True(t, bytes.Equal(want, slices.Concat(g.writes...)))
		require.Equal(t, 3, len(g.writes)) //nolint:testifylint // Len would print megabytes
		require.Greater(t, len(g.writes[0]), 900<<10)
	})
}

// A meter notes the largest read that is asked of it.
type meter struct {
	io.Reader
	largest int
}

func (m *meter) Read(p []byte) (int, error) {
	m.largest = max(m.largest, len(p))
	return m.Reader.Read(p)
}

func TestOnlyEightReadersAreWide(t *testing.T) {
	input := burst(t, frame.NewWriter(io.Discard, nil), 1000)
	wide := func(readers []frame.Reader) (n int) {
		for i := range readers {
			r, src := &readers[i], &meter{Reader: bytes.NewReader(input)}
			r.Reset(nil, src)
			var got *frame.Buffer
			for range 1000 {
				h, err := r.Next()
				require.NoError(t, err)
				got, err = r.Copy(got, h)
				require.NoError(t, err)
			}
			require.True(t, bytes.Equal(input, got.B))
			if got.Free(); src.largest > 256<<10 {
				n++
			}
		}
		runtime.KeepAlive(readers)
		return n
	}
	runtime.GC()
	readers := make([]frame.Reader, 10)
	require.Equal(t, 8, wide(readers))
	readers[0].Reset(nil, nil)
	require.Equal(t, 1, wide(make([]frame.Reader, 2)), "a freed buffer is used again")
	runtime.KeepAlive(readers)
	runtime.GC()
	require.Equal(t, 8, wide(make([]frame.Reader, 10)), "dropped readers lose their buffers")
}

func TestManyNoWaitFramesNeverWaitForThePeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := recorder{gate: make(chan struct{})}
		w := frame.NewWriter(&r, nil)
		for range 100 {
			require.NoError(t, w.Write(frameOf(1), frame.NoWait))
		}
		close(r.gate)
		synctest.Wait()
		require.Len(t, slices.Concat(r.writes...), 100*(frame.HeaderSize+1))
	})
}
