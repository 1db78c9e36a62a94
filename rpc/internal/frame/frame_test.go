package frame_test

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
)

// copyAll returns the frames that src holds, and why there are no more.
func copyAll(src io.Reader) (frames []byte, err error) {
	var r frame.Reader
	for r.Reset(nil, src); ; {
		h, err := r.Next()
		if err != nil {
			return frames, err
		}
		b, err := r.Copy(nil, h)
		if err != nil {
			return frames, err
		}
		frames = append(frames, b.B...)
		b.Free()
	}
}

// The reader agrees with a plain walk over the bytes, however they arrive.
func FuzzFrames(f *testing.F) {
	f.Add([]byte("\x02\x00\x00\x00\x10\x01\x00\x00\x00hi12345678\x00\x00\x00\x00\x01\x00\x00\x00\x00"))
	f.Add([]byte("\x00\x00\x00\x00\x02\x00\x00\x00\x00"))
	f.Add(append([]byte("\x00\x08\x00\x00\x00\x00\x00\x00\x00"), make([]byte, 2060)...))
	f.Fuzz(func(t *testing.T, input []byte) {
		var want []byte
		end := io.EOF
		for rest := input; len(rest) > 0; {
			if end = io.ErrUnexpectedEOF; len(rest) < frame.HeaderSize {
				break
			}
			h, err := frame.Parse(rest)
			if rest = rest[frame.HeaderSize:]; err != nil {
				end = frame.ErrMalformed
			}
			if err != nil || h.Rest() > int64(len(rest)) {
				break
			}
			h.Stream = 0
			want, rest, end = append(h.Append(want), rest[:h.Rest()]...), rest[h.Rest():], io.EOF
		}
		for _, wrap := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader} {
			got, err := copyAll(wrap(bytes.NewReader(input)))
			require.ErrorIs(t, err, end)
			require.Equal(t, want, got)
		}
	})
}

// A recorder keeps each write, and can hold them up.
type recorder struct {
	gate   chan struct{}
	mu     sync.Mutex
	writes [][]byte
}

func (r *recorder) Write(p []byte) (int, error) {
	if r.gate != nil {
		<-r.gate
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.writes = append(r.writes, bytes.Clone(p))
	return len(p), nil
}

func frameOf(size int) *frame.Frame {
	return &frame.Frame{Record: new(make(rpc.Raw, size)), Size: size}
}

func TestLoneFrameIsWrittenBeforeWriteReturns(t *testing.T) {
	var r recorder
	w := frame.NewWriter(&r, nil)
	for i := range 3 {
		require.NoError(t, w.Write(frameOf(10), frame.Burst))
		require.Len(t, r.writes, i+1)
		w.Pause()
	}
}

func TestFramesThatComeDuringAWriteShareTheNext(t *testing.T) {
	for _, when := range []frame.When{frame.Burst, frame.Together, frame.NoWait} {
		synctest.Test(t, func(t *testing.T) {
			var r recorder
			w := frame.NewWriter(&r, nil)
			require.NoError(t, w.Write(frameOf(1), frame.Now))
			r.gate = make(chan struct{})
			require.NoError(t, w.Write(frameOf(1), when))
			synctest.Wait()
			for range 100 {
				require.NoError(t, w.Write(frameOf(1), when))
			}
			close(r.gate)
			synctest.Wait()
			require.Len(t, r.writes, 3)
			require.Len(t, r.writes[2], 100*(frame.HeaderSize+1))
		})
	}
}

func TestWriteErrorIsFinal(t *testing.T) {
	pr, pw := io.Pipe()
	broken := errors.New("broken")
	pr.CloseWithError(broken)
	var told []error
	w := frame.NewWriter(pw, func(err error) { told = append(told, err) })
	for _, size := range []int{1, 1 << 20, 1} {
		require.ErrorIs(t, w.Write(frameOf(size), frame.Now), broken)
	}
	require.Equal(t, []error{broken}, told)
}

func TestRecordOfAnotherSizeIsNotWritten(t *testing.T) {
	var r recorder
	w := frame.NewWriter(&r, nil)
	for _, size := range []int{10, 1 << 20} {
		f := frameOf(size)
		f.Size++
		require.ErrorAs(t, w.Write(f, frame.Now), new(*frame.EncodeError))
	}
	require.NoError(t, w.Flush())
	require.Empty(t, r.writes)
}
