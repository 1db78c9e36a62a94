package parquet

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"

	"github.com/parquet-go/parquet-go/format"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

var codecs = map[format.CompressionCodec]*column.Codec{
	format.Uncompressed: column.Uncompressed, format.Snappy: column.Snappy, format.Gzip: column.Gzip, format.Brotli: column.Brotli,
	format.Zstd: column.Zstd, format.Lz4: column.LZ4Hadoop, format.Lz4Raw: column.LZ4Block,
}

// pages reads the pages of a column chunk.
type pages struct {
	src      source.Source
	budget   *column.Budget
	window   int64 // how much of a remote chunk is fetched at once
	codec    *column.Codec
	at, end  int64  // the part of the chunk that is left
	fetched  []byte // the bytes from at, in fetchBuf
	fetchBuf []byte
	pageBuf  []byte
}

// A page is a decompressed page, valid until the next. Its slices have spare capacity.
type page struct {
	dictionary bool
	count      int // of levels, or of a dictionary's values
	encoding   format.Encoding
	repeats    []byte
	defines    []byte
	values     []byte
}

// peek returns the next n bytes of the chunk, which has them.
func (p *pages) peek(ctx context.Context, n int64) (_ []byte, err error) {
	if lender, ok := p.src.(source.Lender); ok {
		data := lender.Bytes()[p.at : p.at+n]
		vm.Prefault(data)
		return data, nil
	}
	if n > int64(len(p.fetched)) {
		if p.fetchBuf, err = p.budget.Resize(p.fetchBuf, min(max(n, p.window), p.end-p.at)); err != nil {
			return nil, err
		}
		kept := copy(p.fetchBuf, p.fetched)
		if err := p.src.ReadAt(ctx, p.fetchBuf[kept:], p.at+int64(kept)); err != nil {
			return nil, err
		}
		p.fetched = p.fetchBuf
	}
	return p.fetched[:n], nil
}

func (p *pages) skip(n int64) {
	p.at, p.fetched = p.at+n, p.fetched[min(n, int64(len(p.fetched))):]
}

// maxPageHeader is far above a header's size, which is large only with statistics of long strings.
const maxPageHeader = 16 << 20

func (p *pages) readHeader(ctx context.Context) (*pageHeader, error) {
	for size := int64(256); ; size *= 16 {
		data, err := p.peek(ctx, min(size, p.end-p.at))
		if err != nil {
			return nil, err
		}
		h := new(pageHeader)
		n, err := unmarshal(data, h)
		if (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)) && size < min(p.end-p.at, maxPageHeader) {
			continue
		}
		if err == nil && (h.StoredSize < 0 || int64(h.StoredSize) > p.end-p.at-int64(n)) {
			err = fmt.Errorf("its %d bytes pass the end of the column chunk", h.StoredSize)
		}
		if err != nil {
			return nil, column.Malformed("the header of the page at offset %d is damaged: %v", p.at, err)
		}
		p.skip(int64(n))
		return h, nil
	}
}

// next returns the next page of data or of a dictionary.
func (p *pages) next(ctx context.Context, l *leaf) (page, error) {
	for {
		if err := ctx.Err(); err != nil {
			return page{}, err
		}
		h, err := p.readHeader(ctx)
		if err != nil {
			return page{}, err
		}
		stored, err := p.peek(ctx, int64(h.StoredSize))
		if err != nil {
			return page{}, err
		}
		if h.CRC.Valid && crc32.ChecksumIEEE(stored) != uint32(h.CRC.V) {
			return page{}, fmt.Errorf("%w: the page at offset %d fails its checksum", store.ErrCorrupt, p.at)
		}
		p.skip(int64(h.StoredSize))
		switch {
		case h.Type == format.DictionaryPage && h.Dictionary.Valid:
			data, err := p.decompress(p.codec, stored, int64(h.Size), 0)
			return page{dictionary: true, count: int(h.Dictionary.V.NumValues), encoding: h.Dictionary.V.Encoding, values: data}, err
		case h.Type == format.DataPage && h.Data.Valid:
			return p.splitV1(stored, h, l)
		case h.Type == format.DataPageV2 && h.DataV2.Valid:
			return p.splitV2(stored, h)
		case h.Type != format.IndexPage:
			return page{}, column.Malformed("the page before offset %d has the type %d, or lacks its header", p.at, h.Type)
		}
	}
}

// decompress returns the size bytes of a page whose first bytes, plain of them, are not compressed.
func (p *pages) decompress(codec *column.Codec, stored []byte, size, plain int64) (_ []byte, err error) {
	if err := codec.Check(stored[plain:], size-plain); err != nil {
		return nil, err
	}
	if p.pageBuf, err = p.budget.Resize(p.pageBuf, size); err != nil {
		return nil, err
	}
	copy(p.pageBuf, stored[:plain])
	return p.pageBuf, codec.Decode(p.pageBuf[plain:], stored[plain:])
}

func (p *pages) splitV1(stored []byte, h *pageHeader, l *leaf) (page, error) {
	d := &h.Data.V
	data, err := p.decompress(p.codec, stored, int64(h.Size), 0)
	out := page{count: int(d.NumValues), encoding: d.Encoding}
	if err == nil && len(l.lists) > 0 {
		out.repeats, data, err = cutLevels(data, d.RepetitionLevelEncoding)
	}
	if err == nil && l.defined > 0 {
		out.defines, data, err = cutLevels(data, d.DefinitionLevelEncoding)
	}
	out.values = data
	return out, err
}

// cutLevels splits off runs that follow their size.
func cutLevels(data []byte, encoding format.Encoding) (runs, rest []byte, err error) {
	if encoding != format.RLE {
		return nil, nil, column.Unsupported("levels in the encoding %v", encoding)
	}
	return cutArray(data)
}

func (p *pages) splitV2(stored []byte, h *pageHeader) (page, error) {
	d, codec := &h.DataV2.V, p.codec
	repeats, defines := int64(d.RepetitionLevelsByteLength), int64(d.DefinitionLevelsByteLength)
	if repeats < 0 || defines < 0 || repeats+defines > int64(len(stored)) {
		return page{}, errShortPage
	}
	if d.IsCompressed.Valid && !d.IsCompressed.V {
		codec = column.Uncompressed
	}
	data, err := p.decompress(codec, stored, int64(h.Size), repeats+defines)
	if err != nil {
		return page{}, err
	}
	return page{
		count: int(d.NumValues), encoding: d.Encoding,
		repeats: data[:repeats], defines: data[repeats : repeats+defines], values: data[repeats+defines:],
	}, nil
}

// levelRuns returns the decoder of levels up to a highest one.
func levelRuns(data []byte, highest int) runs {
	return runs{data: data, width: uint(bits.Len(uint(highest)))}
}
