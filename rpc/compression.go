package rpc

import (
	"errors"
	"maps"
	"strings"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
)

// minCompress is the size from which a message is worth compressing.
const minCompress = 1 << 10

// ErrDecompressLimit is what a [Compressor] returns for output over the limit.
var ErrDecompressLimit = errors.New("rpc: decompressed size over the limit")

// A Compressor is a codec for messages. It must be safe for concurrent use, and
// keep neither dst nor src once a method has returned.
type Compressor interface {
	// Name returns the codec's name on the wire, such as "zstd".
	Name() string
	// Compress appends the compressed form of src to dst.
	Compress(dst, src []byte) ([]byte, error)
	// Decompress appends the original of src to dst. If that has more than limit
	// bytes it returns [ErrDecompressLimit], without taking much more memory than limit.
	// An [*Error] becomes the call's status.
	Decompress(dst, src []byte, limit int) ([]byte, error)
}

// negotiate returns the codecs of a call's requests and responses, or nil. No
// header precedes a response, so both use the one that the call names.
func (c *config) negotiate(md Metadata) (in, out Compressor) {
	if len(c.compressors) == 0 {
		return nil, nil
	}
	name := md[keyEncoding]
	for _, codec := range c.compressors {
		if codec.Name() == name {
			in = codec
		}
	}
	accepted, listed := md[keyAccept]
	if !listed {
		return in, in
	}
	for other := range strings.SplitSeq(accepted, ",") {
		if strings.TrimSpace(other) == name {
			return in, in
		}
	}
	return in, nil
}

// offer returns the metadata with which a client names its codec. It accepts no
// other, since nothing could tell it which one a response has.
func (c *config) offer() Metadata {
	if len(c.compressors) == 0 {
		return nil
	}
	name := c.compressors[0].Name()
	return Metadata{keyEncoding: name, keyAccept: name + ",identity"}
}

// withOwnCodec returns md with the client's codec in place of any other, such as
// that of a caller whose metadata a handler forwards.
func (c *clientConfig) withOwnCodec(md Metadata) Metadata {
	if len(md)+len(c.metadata) == 0 || md[keyEncoding] == c.metadata[keyEncoding] && md[keyAccept] == c.metadata[keyAccept] {
		return md
	}
	md = maps.Clone(md)
	delete(md, keyEncoding)
	delete(md, keyAccept)
	return md.overlay(c.offer())
}

// codec returns the codec of a client's calls, or nil.
func (c *clientConfig) codec() Compressor {
	if len(c.compressors) == 0 {
		return nil
	}
	return c.compressors[0]
}

func (c *config) noCodec() *Error {
	return newError(Unimplemented,
		"a frame is compressed, and %s names no codec that the %s has (see rpc.WithCompression)", keyEncoding, c.side)
}

// decompress appends to dst the original of src, the payload of a frame with the header h.
func (c *config) decompress(codec Compressor, dst, src []byte, h frame.Header) ([]byte, *Error) {
	if codec == nil {
		return nil, c.noCodec()
	}
	what, limit, option := c.limitOf(h)
	plain, err := codec.Decompress(dst, src, limit)
	if err == nil {
		return plain, nil
	}
	if errors.Is(err, ErrDecompressLimit) {
		return nil, newError(ResourceExhausted,
			"%s decompresses to more than the limit of %d bytes (raise it with %s on the %s)", what, limit, option, c.side)
	}
	if status, ok := errors.AsType[*Error](err); ok && status != nil {
		return nil, statusOf(status)
	}
	return nil, newError(c.badMessage(), "cannot decompress %s with %s: %w", what, codec.Name(), err)
}
