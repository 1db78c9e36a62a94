package rpc

import (
	"errors"
	"maps"
	"strings"
)

// minCompress is the size from which a message is worth compressing.
const minCompress = 1 << 10

// ErrTooLarge is what a [Compressor] returns for output over the limit.
var ErrTooLarge = errors.New("rpc: decompressed size over the limit")

// A Compressor is a codec for messages. It must be safe for concurrent use, and
// keep neither dst nor src once a method has returned.
type Compressor interface {
	// Name returns the codec's name on the wire, such as "zstd".
	Name() string
	// Compress appends the compressed form of src to dst.
	Compress(dst, src []byte) ([]byte, error)
	// Decompress appends the original of src to dst. If that has more than limit
	// bytes it returns [ErrTooLarge], without taking much more memory than limit.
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
	if md[keyEncoding] == c.metadata[keyEncoding] && md[keyAccept] == c.metadata[keyAccept] {
		return md
	}
	md = maps.Clone(md)
	delete(md, keyEncoding)
	delete(md, keyAccept)
	return md.overlay(c.offer())
}
