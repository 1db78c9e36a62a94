// Package arrowipc reads the columns of an Arrow IPC file (Feather version 2) or
// stream, a record batch at a time. arrow-go decodes the messages. This package finds,
// checks and decompresses them first, so that the library allocates nothing on a
// file's word.
package arrowipc

import (
	"context"
	"encoding/binary"
	"math"
	"strings"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

const (
	magic        = "ARROW1"
	featherMagic = "FEA1"
	continuation = "\xff\xff\xff\xff" // before each message of a stream
)

// Detect reports whether a file with these first bytes is Arrow's.
func Detect(head []byte) bool {
	return strings.HasPrefix(string(head), magic) || strings.HasPrefix(string(head), featherMagic) || strings.HasPrefix(string(head), continuation)
}

type file struct {
	header   column.Header
	paths    [][]int // for each field, the child to take at each level
	schema   []byte  // a message
	messages []int64 // the offsets of the dictionaries and batches, in the order to read them
	fields   int64   // of the schema, at all depths
	limits   column.Limits
}

// Open reads the schema, and the metadata of each batch. Call it within [column.Guard].
func Open(ctx context.Context, src source.Source, limits column.Limits) (column.File, error) {
	head, err := column.ReadRange(ctx, src, 0, 8)
	f := &file{limits: limits}
	switch {
	case err != nil:
	case strings.HasPrefix(string(head), featherMagic):
		err = column.Unsupported("Feather version 1; write version 2")
	case strings.HasPrefix(string(head), magic):
		err = f.readFooter(ctx, src)
	default:
		err = f.readStream(ctx, src)
	}
	if err != nil {
		return nil, err
	}
	s, err := decodeSchema(f.schema)
	if err != nil {
		return nil, err
	}
	f.header.Fields, f.header.Metadata, f.paths, f.fields = s.fields, s.metadata, s.paths, s.nodes
	return f, nil
}

func (f *file) Header() *column.Header { return &f.header }

func (f *file) readFooter(ctx context.Context, src source.Source) error {
	tail, err := column.ReadRange(ctx, src, max(src.Size()-10, 8), 10)
	if err != nil {
		return err
	}
	if string(tail[4:]) != magic {
		return column.Malformed("the Arrow file is cut short: it does not end with %s", magic)
	}
	size := int64(binary.LittleEndian.Uint32(tail))
	data, err := f.readMetadata(ctx, src, src.Size()-10-size, size)
	if err != nil {
		return err
	}
	footer := newFlat(data)
	f.schema = schemaMessage(data, footer.required(footer.root(), footerSchema))
	left := src.Size() // so that one message cannot be listed a million times
	for _, slot := range []int64{footerDictionaries, footerBatches} {
		first, count := footer.vector(footer.root(), slot, 24)
		for i := range count {
			m, err := f.readMessage(ctx, src, footer.uint(first+24*i, 8))
			if err == nil {
				err = f.add(m)
			}
			if err != nil {
				return err
			}
			if left -= m.end() - m.offset; left < 0 || (slot == footerBatches) != (m.kind == kindBatch) {
				return errMetadata
			}
		}
	}
	return footer.err
}

// readStream reads up to the mark that ends a stream. Only its absence shows that a
// stream was cut between two batches.
func (f *file) readStream(ctx context.Context, src source.Source) error {
	for at := int64(0); ; {
		m, err := f.readMessage(ctx, src, at)
		switch {
		case err != nil:
		case at == 0 && m.kind == kindSchema:
			f.schema = m.metadata
		case at > 0 && m.metadata == nil && m.end() == src.Size():
			return nil
		case at == 0 || m.metadata == nil:
			err = column.Malformed("the Arrow stream lacks its schema, or has bytes after its end")
		default:
			err = f.add(m)
		}
		if err != nil {
			return err
		}
		at = m.end()
	}
}

func (f *file) add(m message) error {
	if m.kind != kindBatch && m.kind != kindDictionary || m.rows < 0 || m.rows > math.MaxInt64-f.header.Rows {
		return errMetadata
	}
	f.header.Rows += m.rows
	f.messages = append(f.messages, m.offset)
	return nil
}

// A message is a schema, a dictionary or a record batch, without its body.
type message struct {
	kind                       int64
	metadata                   []byte // nil at the end of a stream
	offset, bodyAt, size, rows int64
}

func (m *message) end() int64 { return m.bodyAt + m.size }

func (f *file) readMessage(ctx context.Context, src source.Source, offset int64) (message, error) {
	prefix, err := column.ReadRange(ctx, src, offset, 8)
	if err != nil {
		return message{}, err
	}
	start, size := offset+8, int64(binary.LittleEndian.Uint32(prefix[4:]))
	if string(prefix[:4]) != continuation { // as before Arrow 0.15
		start, size = offset+4, int64(binary.LittleEndian.Uint32(prefix))
	}
	m := message{offset: offset, bodyAt: start + size}
	if size == 0 {
		return m, nil
	}
	if m.metadata, err = f.readMetadata(ctx, src, start, size); err != nil {
		return m, err
	}
	meta := newFlat(m.metadata)
	m.kind, m.size = meta.scalar(meta.root(), messageKind, 1), meta.scalar(meta.root(), messageBodySize, 8)
	if m.kind == kindBatch {
		m.rows = meta.scalar(meta.batch(), batchRows, 8)
	}
	if m.size < 0 || m.size > src.Size()-m.bodyAt {
		return m, column.Malformed("it is cut short or damaged: the Arrow message at offset %d passes its end", offset)
	}
	return m, meta.err
}

func (f *file) readMetadata(ctx context.Context, src source.Source, offset, size int64) ([]byte, error) {
	if offset >= 0 && size <= src.Size()-offset { // otherwise it is damage, which ReadRange reports
		if err := f.limits.CheckHeader(size); err != nil {
			return nil, err
		}
	}
	return column.ReadRange(ctx, src, offset, size)
}
