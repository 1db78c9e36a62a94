package column

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

// A Codec decompresses into a buffer of the size that the file announces, and never
// writes or allocates more than that.
type Codec struct {
	name string
	// ratio is the most that one byte can expand to.
	ratio  int64
	decode func(dst, src []byte) error
}

// The codecs of Parquet and Arrow.
var (
	Uncompressed = &Codec{"uncompressed", 1, func(dst, src []byte) error { return filled(dst, copy(dst, src), nil) }}
	Snappy       = &Codec{"Snappy", 22, decodeSnappy}
	Gzip         = &Codec{"gzip", 1032, decodeGzip}
	Brotli       = &Codec{"Brotli", 1 << 21, func(dst, src []byte) error { return drain(dst, brotli.NewReader(bytes.NewReader(src))) }}
	Zstd         = &Codec{"Zstandard", 1 << 15, decodeZstd}
	LZ4Block     = &Codec{"LZ4", 255, decodeLZ4Block}
	LZ4Hadoop    = &Codec{"LZ4", 255, decodeLZ4Hadoop}
	LZ4Frame     = &Codec{"LZ4", 255, func(dst, src []byte) error { return drain(dst, lz4.NewReader(bytes.NewReader(src))) }}
)

// Check refuses a size that src cannot have when decompressed. Call it before
// allocating that size.
func (c *Codec) Check(src []byte, size int64) error {
	if size < 0 || size > c.ratio*int64(len(src)) {
		return Malformed("%d bytes of %s data cannot hold %d", len(src), c.name, size)
	}
	return nil
}

// Decode fills dst exactly.
func (c *Codec) Decode(dst, src []byte) error {
	if len(dst) == 0 {
		return nil
	}
	if err := c.decode(dst[:len(dst):len(dst)], src); err != nil {
		return Malformed("damaged %s data: %v", c.name, err)
	}
	return nil
}

var errSize = errors.New("it does not have the announced size")

func filled(dst []byte, n int, err error) error {
	if err == nil && n != len(dst) {
		return errSize
	}
	return err
}

func decodeSnappy(dst, src []byte) error {
	n, err := s2.DecodedLen(src)
	if err = filled(dst, n, err); err == nil {
		_, err = s2.Decode(dst, src)
	}
	return err
}

func decodeGzip(dst, src []byte) error {
	r, err := gzip.NewReader(bytes.NewReader(src))
	if err != nil {
		return err
	}
	return drain(dst, r)
}

var zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderConcurrency(0))
})

func decodeZstd(dst, src []byte) error {
	d, err := zstdDecoder()
	if err != nil {
		return err
	}
	out, err := d.DecodeAll(src, dst[:0])
	if err = filled(dst, len(out), err); err == nil && &out[0] != &dst[0] {
		copy(dst, out)
	}
	return err
}

func decodeLZ4Block(dst, src []byte) error {
	n, err := lz4.UncompressBlock(src, dst)
	return filled(dst, n, err)
}

// decodeLZ4Hadoop reads blocks that each follow their two sizes, as Hadoop writes
// them. Some writers put one bare block under the same codec's number.
func decodeLZ4Hadoop(dst, src []byte) error {
	out, in := dst, src
	for len(in) >= 8 {
		size, stored := int64(binary.BigEndian.Uint32(in)), int64(binary.BigEndian.Uint32(in[4:]))
		if in = in[8:]; size > int64(len(out)) || stored > int64(len(in)) || decodeLZ4Block(out[:size:size], in[:stored]) != nil {
			break
		}
		if out, in = out[size:], in[stored:]; len(out) == 0 && len(in) == 0 {
			return nil
		}
	}
	return decodeLZ4Block(dst, src)
}

// drain reads to the end of r, where a stream's checksum is checked.
func drain(dst []byte, r io.Reader) error {
	if _, err := io.ReadFull(r, dst); err != nil {
		return err
	}
	switch _, err := io.ReadFull(r, make([]byte, 1)); {
	case err == nil:
		return errSize
	case !errors.Is(err, io.EOF):
		return err
	}
	return nil
}
