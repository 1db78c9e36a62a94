package innertest

import (
	"encoding/binary"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// U32 returns a little-endian uint32 or int32.
func U32[T int | uint32](n T) []byte { return binary.LittleEndian.AppendUint32(nil, uint32(n)) }

// Bytes returns a byte array.
func Bytes(s string) []byte { return append(U32(len(s)), s...) }

// String returns a string.
func String(s string) []byte { return append(Bytes(s), 0) }

// Map returns a map of strings, given as key, value, key and so on.
func Map(pairs ...string) []byte {
	b := U32(len(pairs) / 2)
	for _, s := range pairs {
		b = append(b, String(s)...)
	}
	return b
}

// Tagged returns a field of a message.
func Tagged(tag byte, value ...[]byte) []byte { return append([]byte{tag}, slices.Concat(value...)...) }

// Message returns a message of these fields.
func Message(fields ...[]byte) []byte { return Bytes(string(slices.Concat(fields...)) + "\x00") }

// Union returns a union.
func Union(branch byte, value ...[]byte) []byte { return Bytes(string(Tagged(branch, value...))) }

// Status returns an RpcError.
func Status(code byte, detail string, more ...[]byte) []byte {
	return Message(Tagged(1, []byte{code}), Tagged(2, String(detail)), slices.Concat(more...))
}

// Frame returns a frame on stream 0.
func Frame(flags byte, payload ...[]byte) []byte {
	b := slices.Concat(payload...)
	return slices.Concat(U32(len(b)), []byte{flags}, U32(0), b)
}

// Open connects to a tcp:// URL, and sends a call header with these further fields, and one request.
func Open(t testing.TB, url string, method int, request []byte, header ...[]byte) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "tcp://"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(WaitLimit)))
	_, err = conn.Write(slices.Concat(Message(Tagged(1, U32(method)), slices.Concat(header...)), Frame(1, request)))
	require.NoError(t, err)
	return conn
}

// ReadFrame returns the next frame, with its header.
func ReadFrame(t testing.TB, r io.Reader) []byte {
	t.Helper()
	frame := make([]byte, 9)
	_, err := io.ReadFull(r, frame)
	require.NoError(t, err)
	frame = append(frame, make([]byte, binary.LittleEndian.Uint32(frame))...)
	_, err = io.ReadFull(r, frame[9:])
	require.NoError(t, err)
	return frame
}

// RequireRefusal checks that the next frame is an error with this code, and a detail that has this text.
func RequireRefusal(t testing.TB, r io.Reader, code byte, text string) {
	t.Helper()
	frame := ReadFrame(t, r)
	require.Equal(t, byte(3), frame[4], "the flags of %q", frame)
	require.Equal(t, []byte{1, code}, frame[13:15], "the code of %q", frame)
	require.Contains(t, string(frame), text)
}
