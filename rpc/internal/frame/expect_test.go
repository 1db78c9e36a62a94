package frame

import (
	"io"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

// A limitedWriter takes room bytes, and notes the size of each write.
type limitedWriter struct {
	room  int
	sizes chan int
}

func (w *limitedWriter) Write(p []byte) (int, error) {
	n := min(len(p), w.room)
	w.room -= n
	if w.sizes <- n; n < len(p) {
		return n, io.ErrClosedPipe
	}
	return n, nil
}

func TestFramesWaitForExpectedWritersUpToABatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dst := &limitedWriter{room: 1 << 20, sizes: make(chan int, 64)}
		w := NewWriter(dst, nil)
		w.Expect()
		for range earlyFrames + 3 {
			require.NoError(t, w.Write(&Frame{Stream: 1}, NoWait))
			synctest.Wait()
		}
		require.Len(t, dst.sizes, 1)
		require.Equal(t, earlyFrames*HeaderSize, <-dst.sizes)
		w.Arrive()
		require.Equal(t, 3*HeaderSize, <-dst.sizes)
	})
}

func TestOnlyFramesThatDidNotGoOutWholeAreDropped(t *testing.T) {
	w := NewWriter(&limitedWriter{room: 3*HeaderSize - 1, sizes: make(chan int, 8)}, nil)
	frames := make([]Frame, 4)
	for i := range frames {
		require.NoError(t, w.Write(&frames[i], Hold))
	}
	for i, dropped := range []bool{false, false, true, true} {
		require.Equal(t, dropped, w.Dropped(frames[i].End), "frame %d", i)
	}
}
