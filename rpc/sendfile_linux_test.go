package rpc_test

import (
	"bytes"
	"context"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

func fileOf(t *testing.T, content []byte) *os.File {
	f, err := os.Create(filepath.Join(t.TempDir(), "file"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = f.Close() })
	_, err = f.Write(content)
	require.NoError(t, err)
	return f
}

// arrays is a message of several arrays, each after one byte.
type arrays struct {
	rpc.Raw
	parts [][]byte
}

func (a *arrays) SizeBebop() int { return len(bytes.Join(a.parts, nil)) + len(a.parts) }

func (a *arrays) EncodeBebop(b []byte, e *wire.Encoder) ([]byte, error) {
	for _, part := range a.parts {
		b = e.AppendBytes(append(b, '|'), part)
	}
	return b, nil
}

// The source's memory is zeros, unlike its file, so the bytes show which way they came.
func TestArraysLeaveFromTheFile(t *testing.T) {
	const offset = 5
	content := *pattern(12 << 20)
	source := seam.FileRange{Data: make([]byte, len(content)-offset), File: fileOf(t, content), Offset: offset}
	data, other := source.Data, *pattern(100_000)
	method := rpc.NewServerStreamMethod[raw, arrays]("Custom", "Arrays", 0x2006, "In", "Out")
	s := newServer()
	method.Register(s, func(ctx context.Context, _ *raw, out *rpc.ServerStream[arrays]) error {
		seam.FileSenderFrom(ctx).SetSource(source)
		assert.NoError(t, out.Send(&arrays{parts: [][]byte{data[:10]}}))
		return out.Send(&arrays{parts: [][]byte{data[3:], other, other, data[7:50_000], data[:100]}})
	})
	unary.Register(s, func(context.Context, *raw) (*raw, error) { return (*raw)(&data), nil })
	want := bytes.Join([][]byte{nil, content[offset+3:], other, other, content[offset+7 : offset+50_000], data[:100]}, []byte("|"))

	unix, err := rpc.Listen("unix://@"+t.TempDir(), nil)
	require.NoError(t, err)
	serveOn(t, s, unix)
	for _, url := range []string{serve(t, s), unix.URL()} {
		c := connect(t, url)
		stream, err := method.Call(t.Context(), c, nil)
		require.NoError(t, err)
		for _, want := range [][]byte{append([]byte("|"), data[:10]...), want} {
			got, err := stream.Receive()
			require.NoError(t, err)
			require.True(t, bytes.Equal(want, got.Raw))
		}
		_, err = stream.Receive()
		require.Equal(t, io.EOF, err)
		got, err := unary.Call(t.Context(), c, nil)
		require.NoError(t, err)
		require.True(t, bytes.Equal(data, *got), "the source ends with its call")
	}
}

func TestAShortSourceFileIsAFault(t *testing.T) {
	data := make(raw, 1<<20)
	file, s := fileOf(t, data[1:]), newServer()
	down.Register(s, func(ctx context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
		seam.FileSenderFrom(ctx).SetSource(seam.FileRange{Data: data, File: file})
		err := out.Send(&data)
		assert.ErrorIs(t, err, mmap.ErrFault)
		return err
	})
	stream, err := down.Call(t.Context(), connect(t, serve(t, s)), nil)
	require.NoError(t, err)
	_, err = stream.Receive()
	requireCode(t, rpc.Internal, err, "truncated")
}

func TestASourceFileShrinksDuringASend(t *testing.T) {
	data := make(raw, 48<<20)
	file, s, sent := fileOf(t, nil), newServer(), make(chan error, 1)
	require.NoError(t, file.Truncate(int64(len(data))))
	down.Register(s, func(ctx context.Context, _ *raw, out *rpc.ServerStream[raw]) error {
		seam.FileSenderFrom(ctx).SetSource(seam.FileRange{Data: data, File: file})
		sent <- out.Send(&data)
		return nil
	})
	p := dialRaw(t, serve(t, s))
	p.send(callHeader(down.ID), emptyEnd)
	p.read(100)
	require.NoError(t, file.Truncate(0))
	n, _ := io.Copy(io.Discard, p.conn)
	require.Less(t, n, int64(len(data)-100))
	require.ErrorIs(t, await(t, sent), mmap.ErrFault)
}

func TestOnlyAPlainConnectionHasAFileSender(t *testing.T) {
	s, cert := newServer(rpc.WithCompression(compress.LZ4())), testcert.New(t, "server")
	has := func(c *rpc.Client, request string) bool {
		got, err := unary.Call(t.Context(), c, text(request))
		require.NoError(t, err)
		return len(*got) > 0
	}
	unary.Register(s, func(ctx context.Context, m *raw) (response *raw, err error) {
		if response = new(raw); len(*m) > 0 {
			_, err = s.Invoke(ctx, rpc.Invocation{Method: unary.ID}, func(b []byte) error { *response = b; return nil })
		} else if seam.FileSenderFrom(ctx) != nil {
			response = text("yes")
		}
		return response, err
	})
	secure, err := rpc.Listen("tls://127.0.0.1:0", cert.Server())
	require.NoError(t, err)
	serveOn(t, s, secure)
	url := serve(t, s)
	c := connect(t, url)
	require.True(t, has(c, ""))
	require.False(t, has(c, "an inner call"))
	require.False(t, has(connect(t, url, rpc.WithCompression(compress.LZ4())), ""))
	require.False(t, has(connect(t, secure.URL(), rpc.WithTLS(cert.Client())), ""))
	require.False(t, has(overPipes(t, s), ""))
	multiplexed(t, s, c)
	require.False(t, has(c, ""))
}
