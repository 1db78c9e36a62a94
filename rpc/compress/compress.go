// Package compress has the codecs of Bebop RPC: zstd, gzip and LZ4. Give them to
// both sides with [rpc.WithCompression].
//
// Each message is a complete stream in its codec's standard format. A message is
// refused as soon as it decompresses to more than the receiver's
// [rpc.WithMaxMessageSize].
//
// Compression costs a copy and processor time, and floating-point weights hardly
// shrink: it pays on slow links, and for text or sparse data. As with any
// compression under TLS, do not put a secret and an attacker's text in one message.
package compress

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"

	"github.com/tensorbop/tensorbop/rpc"
)

// Zstd returns the codec "zstd", the best choice unless a peer lacks it. It
// accepts windows of up to 8 MiB, which covers the levels up to 19.
func Zstd() rpc.Compressor { return zstdCodec }

// Gzip returns the codec "gzip".
func Gzip() rpc.Compressor { return gzipCodec }

// LZ4 returns the codec "lz4", in LZ4's frame format. It is the fastest.
func LZ4() rpc.Compressor { return lz4Codec }

// All returns every codec, zstd first, for a server to understand.
func All() []rpc.Compressor { return []rpc.Compressor{Zstd(), Gzip(), LZ4()} }

type (
	writer interface {
		io.WriteCloser
		Reset(io.Writer)
	}
	reader interface {
		io.Reader
		Reset(io.Reader) error
	}
)

// With a concurrency of 1, none of these starts a goroutine.
var (
	zstdCodec = &codec{
		name: "zstd",
		newWriter: func() (writer, error) {
			return zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest),
				zstd.WithWindowSize(1<<20), zstd.WithZeroFrames(true))
		},
		newReader: func() (reader, error) {
			return zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
		},
	}
	gzipCodec = &codec{
		name:      "gzip",
		newWriter: func() (writer, error) { return gzip.NewWriterLevel(nil, gzip.BestSpeed) },
		newReader: func() (reader, error) { return new(gzip.Reader), nil },
	}
	lz4Codec = &codec{
		name: "lz4",
		newWriter: func() (writer, error) {
			w := lz4.NewWriter(nil)
			return w, w.Apply(lz4.BlockSizeOption(lz4.Block256Kb))
		},
		newReader: func() (reader, error) { return lz4Reader{lz4.NewReader(nil)}, nil },
	}
)

type lz4Reader struct{ *lz4.Reader }

func (r lz4Reader) Reset(src io.Reader) error {
	r.Reader.Reset(src)
	return nil
}

// A codec pools the writers and readers of a format, which are costly to make.
type codec struct {
	name             string
	newWriter        func() (writer, error)
	newReader        func() (reader, error)
	writers, readers sync.Pool
}

type compressor struct {
	writer
	out bytes.Buffer
}

type decompressor struct {
	reader
	in bytes.Reader
}

func (c *codec) Name() string { return c.name }

func (c *codec) Compress(dst, src []byte) ([]byte, error) {
	z, ok := c.writers.Get().(*compressor)
	if !ok {
		w, err := c.newWriter()
		if err != nil {
			return dst, err
		}
		z = &compressor{writer: w}
	}
	z.out = *bytes.NewBuffer(dst)
	z.Reset(&z.out)
	_, err := z.Write(src)
	if err = errors.Join(err, z.Close()); err != nil {
		return dst, err
	}
	dst, z.out = z.out.Bytes(), bytes.Buffer{}
	c.writers.Put(z)
	return dst, nil
}

func (c *codec) Decompress(dst, src []byte, limit int) ([]byte, error) {
	if len(src) == 0 {
		return dst, io.ErrUnexpectedEOF
	}
	z, ok := c.readers.Get().(*decompressor)
	if !ok {
		r, err := c.newReader()
		if err != nil {
			return dst, err
		}
		z = &decompressor{reader: r}
	}
	z.in.Reset(src)
	if err := z.Reset(&z.in); err != nil {
		return dst, err
	}
	out, err := appendAll(dst, z, limit)
	if errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) {
		return dst, rpc.Errorf(rpc.ResourceExhausted, "a message's zstd window is over the limit of 8 MiB: compress it with a smaller one")
	}
	if err != nil {
		return dst, err
	}
	z.in.Reset(nil)
	c.readers.Put(z)
	return out, nil
}

// appendAll appends what r yields to b, which grows only as the bytes come.
func appendAll(b []byte, r io.Reader, limit int) ([]byte, error) {
	for start := len(b); ; {
		left := limit - (len(b) - start)
		if len(b) == cap(b) {
			b = slices.Grow(b, min(max(len(b), 4<<10), left)+1)
		}
		n, err := r.Read(b[len(b):cap(b)])
		switch b = b[:len(b)+n]; {
		case n > left:
			return nil, rpc.ErrDecompressLimit
		case err == io.EOF: // a wrapped one means that the input was cut short
			return b, nil
		case err != nil:
			return nil, err
		}
	}
}
