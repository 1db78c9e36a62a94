// Package chunk encodes and decodes the payloads of a patch's frames: blocks, the
// chunks of tensors, and lists of keys. docs/patch-format.md specifies them.
package chunk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/klauspost/compress/huff0"
	"github.com/klauspost/compress/zstd"
)

const (
	maxWindow = 128 << 20
	// maxCoders bounds the memory of the shared compressor and decompressor.
	maxCoders = 16
	// minHuffman is the size below which a Huffman table rarely pays.
	minHuffman = 64
	// probeSize is how much of a block is compressed to guess how well all of it would.
	probeSize = 32 << 10
)

var (
	le = binary.LittleEndian

	compressor = sync.OnceValue(func() *zstd.Encoder {
		return must(zstd.NewWriter(nil, zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), maxCoders)),
			zstd.WithWindowSize(Size), zstd.WithEncoderCRC(false), zstd.WithAllLitEntropyCompression(true)))
	})
	decompressor = sync.OnceValue(func() *zstd.Decoder {
		return must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(min(runtime.GOMAXPROCS(0), maxCoders)),
			zstd.WithDecoderMaxWindow(maxWindow), zstd.WithDecodeAllCapLimit(true)))
	})
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err) // the options are constants
	}
	return v
}

// A search says when a block is searched for repeats, besides being given Huffman codes.
// Gaps and differences are mostly noise, in which a search is slow and finds only matches
// that cost more than they save.
type search int

const (
	// ifMostlyZero is for where Huffman codes do badly: they take at least a bit a byte.
	ifMostlyZero search = iota
	// ifPromising also searches where that is quick, or pays on the block's start.
	ifPromising
	always
)

// A blockWriter compresses blocks. The zero value is ready.
type blockWriter struct {
	huffman huff0.Scratch
	other   []byte
	// repeats says that the last block was smaller for being searched.
	repeats bool
}

// AppendBlock appends data as a block.
func AppendBlock(dst, data []byte) []byte { return new(blockWriter).append(dst, data, always) }

// append appends data as a block.
func (w *blockWriter) append(dst, data []byte, when search) []byte {
	dst, w.repeats = le.AppendUint32(dst, 0), false
	start, zeros := len(dst), bytes.Count(data, []byte{0})
	if zeros == len(data) {
		return dst
	}
	if len(data) >= minHuffman {
		dst = w.appendHuffman(dst, data)
	}
	coded := len(dst) - start
	if when == always || coded == 0 || zeros > len(data)/4*3 || when == ifPromising && w.promising(data, coded) {
		if w.other = compressor().EncodeAll(data, w.other[:0]); coded == 0 || len(w.other) < coded {
			dst, w.repeats = append(dst[:start], w.other...), len(w.other) < coded/16*15
		}
	}
	if len(dst)-start >= len(data) {
		dst = append(dst[:start], data...)
	}
	le.PutUint32(dst[start-4:], uint32(len(dst)-start))
	return dst
}

// promising reports whether a search is worth its time for data that otherwise takes size
// bytes. It passes quickly over bytes that are all about equally likely.
func (w *blockWriter) promising(data []byte, size int) bool {
	if len(data) <= probeSize || size > len(data)/8*7 {
		return true
	}
	w.other = compressor().EncodeAll(data[:probeSize], w.other[:0])
	return int64(len(w.other))*int64(len(data)) < int64(size)*probeSize
}

// appendHuffman appends a Zstandard frame (RFC 8878) that has literals and no matches.
func (w *blockWriter) appendHuffman(dst, data []byte) []byte {
	const (
		magic, oneSegmentWithSize      = 0xFD2FB528, 0xA0
		maxBlock                       = 128 << 10
		raw, repeated, compressed      = 0, 1, 2
		fourStreams, literalsHeaderLen = 0b1110, 5
	)
	dst = le.AppendUint32(append(le.AppendUint32(dst, magic), oneSegmentWithSize), uint32(len(data)))
	for len(data) > 0 {
		block := data[:min(len(data), maxBlock)]
		data = data[len(block):]
		header := func(kind, size int) {
			h := size<<3 | kind<<1
			if len(data) == 0 {
				h |= 1
			}
			dst = append(dst, byte(h), byte(h>>8), byte(h>>16))
		}
		// For a short block, a reader spends as long on the largest table as on the codes.
		if w.huffman.Reuse, w.huffman.TableLog = huff0.ReusePolicyNone, 11; len(block) < 16<<10 {
			w.huffman.TableLog = 10
		}
		switch codes, _, err := huff0.Compress4X(block, &w.huffman); {
		case errors.Is(err, huff0.ErrUseRLE):
			header(repeated, len(block))
			dst = append(dst, block[0])
		case err != nil || literalsHeaderLen+len(codes)+1 >= len(block):
			header(raw, len(block))
			dst = append(dst, block...)
		default:
			header(compressed, literalsHeaderLen+len(codes)+1)
			sizes := fourStreams | uint64(len(block))<<4 | uint64(len(codes))<<22
			dst = append(le.AppendUint32(dst, uint32(sizes)), byte(sizes>>32))
			dst = append(append(dst, codes...), 0) // no sequences
		}
	}
	return dst
}

// A reader takes fields from a payload. After an error it yields zeros.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) failf(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf(format, args...)
	}
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.failf("the payload ends %d bytes early", n-len(r.rest))
	}
	if r.err != nil {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// count reads a uint32 that must lie in a range.
func (r *reader) count(what string, least, most int) int {
	b := r.take(4)
	if r.err != nil {
		return 0
	}
	n := le.Uint32(b)
	if int64(n) < int64(least) || int64(n) > int64(most) {
		r.failf("%s is %d, not from %d to %d", what, n, least, most)
		return 0
	}
	return int(n)
}

// block fills dst from a block.
func (r *reader) block(dst []byte) {
	stored := r.take(r.count("a block's size", 0, len(dst)))
	switch {
	case r.err != nil:
	case len(stored) == 0:
		clear(dst)
	case len(stored) == len(dst):
		copy(dst, stored)
	default:
		got, err := decompressor().DecodeAll(stored, dst[:0:len(dst)])
		if err != nil {
			r.failf("a block: %w", err)
		} else if len(got) != len(dst) {
			r.failf("a block has %d bytes, not %d", len(got), len(dst))
		} else if &got[0] != &dst[0] {
			copy(dst, got)
		}
	}
}

// planes fills dst from width blocks.
func (r *reader) planes(dst []byte, width int) {
	for i, n := 0, len(dst)/width; i < width; i++ {
		r.block(dst[i*n:][:n])
	}
}

func (r *reader) end() error {
	if len(r.rest) > 0 {
		r.failf("%d bytes are left over", len(r.rest))
	}
	return r.err
}

// ReadBlock returns the n bytes of the block that is all of data.
func ReadBlock(data []byte, n int) ([]byte, error) {
	r, dst := reader{rest: data}, make([]byte, n)
	r.block(dst)
	return dst, r.end()
}

// sized returns n bytes of any content, in b's memory if that has room.
func sized[T any](b []T, n int) []T { return slices.Grow(b[:0], n)[:n] }
