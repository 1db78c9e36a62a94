package arrowipc

import (
	"context"
	"encoding/binary"
	"io"
	"math"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/ipc"
	"github.com/apache/arrow-go/v18/arrow/memory"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

// batches gives the library a file's messages, as an [ipc.MessageReader].
type batches struct {
	file   *file
	src    source.Source
	budget *column.Budget
	reader *ipc.Reader

	ctx               context.Context // of the call to next
	sent              int             // messages, with the schema
	err               error           // of Message, which the library may reword
	fetched, expanded []byte          // the body of the current batch
}

// next returns the next record batch, which is valid until the call after, or nil.
func (b *batches) next(ctx context.Context) (batch arrow.RecordBatch, err error) {
	if !cast.LittleEndian { // the library would have to swap the bytes, and cannot for every type
		return nil, column.Unsupported("reading Arrow on a big-endian CPU; use Parquet")
	}
	b.ctx = ctx
	if b.reader == nil {
		b.reader, err = ipc.NewReaderFromMessageReader(b, ipc.WithAllocator(&allocator{b.file.limits}))
	}
	if err == nil && b.reader.Next() {
		return b.reader.RecordBatch(), nil
	}
	if err == nil {
		err = b.reader.Err()
	}
	if b.err == nil && err != nil {
		return nil, column.Malformed("an Arrow record batch is damaged: %v", err)
	}
	return nil, b.err
}

func (*batches) Retain()  {}
func (*batches) Release() {}

func (b *batches) Message() (*ipc.Message, error) {
	metadata, body := b.file.schema, []byte(nil)
	if b.sent > len(b.file.messages) {
		return nil, io.EOF
	}
	if b.sent > 0 {
		b.err = column.Guard(func() (err error) {
			metadata, body, err = b.load(b.file.messages[b.sent-1])
			return err
		})
		if b.err != nil {
			return nil, b.err
		}
	}
	b.sent++
	return ipc.NewMessage(memory.NewBufferBytes(metadata), memory.NewBufferBytes(body)), nil
}

// load returns a checked message, with its buffers decompressed.
func (b *batches) load(offset int64) (metadata, body []byte, err error) {
	m, err := b.file.readMessage(b.ctx, b.src, offset)
	if err != nil {
		return nil, nil, err
	}
	fetched, expanded := &b.fetched, &b.expanded
	if m.kind != kindBatch { // a dictionary outlives its message
		fetched, expanded = new([]byte), new([]byte)
	}
	if lender, ok := b.src.(source.Lender); ok {
		body = lender.Bytes()[m.bodyAt:m.end():m.end()]
	} else {
		if *fetched, err = b.budget.Resize(*fetched, m.size); err != nil {
			return nil, nil, err
		}
		if body = *fetched; m.size > 0 {
			err = b.src.ReadAt(b.ctx, body, m.bodyAt)
		}
	}
	meta := newFlat(m.metadata)
	if compression := meta.table(meta.batch(), batchCodec); err == nil && compression != 0 {
		body, err = b.expand(meta, compression, body, expanded)
	}
	if err != nil {
		return nil, nil, err
	}
	meta.padVectors(b.file.fields)
	meta.checkBatch(int64(len(body)))
	return meta.data, body, meta.err
}

// expand decompresses a body into buf, and rewrites the metadata's list of buffers to
// match. In a compressed body each buffer begins with its size, or with -1 if it is
// stored as it is. The library's own decompression has no bound.
func (b *batches) expand(meta *flat, compression int64, body []byte, buf *[]byte) (_ []byte, err error) {
	const stored = -1
	id := meta.scalar(compression, 0, 1)
	if id > 1 {
		return nil, column.Unsupported("Arrow's compression %d", id)
	}
	type buffer struct {
		codec       *column.Codec
		data        []byte
		size, entry int64
	}
	var buffers []buffer
	first, count := meta.vector(meta.batch(), batchBuffers, 16)
	total := int64(0)
	for entry := first; entry < first+16*count; entry += 16 {
		at, size := meta.uint(entry, 8), meta.uint(entry+8, 8)
		if size == 0 {
			continue
		}
		if at < 0 || size < 8 || size > int64(len(body))-at || total > math.MaxInt64/2 {
			return nil, errMetadata
		}
		next := buffer{[]*column.Codec{column.LZ4Frame, column.Zstd}[id], body[at+8 : at+size], int64(binary.LittleEndian.Uint64(body[at:])), entry}
		if next.size == stored {
			next.codec, next.size = column.Uncompressed, size-8
		}
		if err := next.codec.Check(next.data, next.size); err != nil {
			return nil, err
		}
		buffers, total = append(buffers, next), total+8+(next.size+7)&^7
	}
	if *buf, err = b.budget.Resize(*buf, total); err != nil {
		return nil, err
	}
	at := int64(0)
	for _, next := range buffers {
		binary.LittleEndian.PutUint64((*buf)[at:], math.MaxUint64)
		if err := next.codec.Decode((*buf)[at+8:][:next.size], next.data); err != nil {
			return nil, err
		}
		binary.LittleEndian.PutUint64(meta.data[next.entry:], uint64(at))
		binary.LittleEndian.PutUint64(meta.data[next.entry+8:], uint64(8+next.size))
		at += 8 + (next.size+7)&^7
	}
	return *buf, nil
}

// An allocator is the library's, which uses it to add to a dictionary. It has no way
// to refuse but a panic, which the library recovers.
type allocator struct{ limits column.Limits }

func (a *allocator) Allocate(size int) []byte {
	if err := a.limits.NewBudget().Take(int64(size)); err != nil {
		panic(err)
	}
	return make([]byte, size)
}

func (a *allocator) Reallocate(size int, old []byte) []byte {
	buf := a.Allocate(size)
	copy(buf, old)
	return buf
}

func (*allocator) Free([]byte) {}
