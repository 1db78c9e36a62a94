package arrowipc

import (
	"encoding/binary"
	"fmt"

	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// arrow-go trusts a message's FlatBuffer: it allocates for any count, and follows any
// nesting. Running out of memory or of stack cannot be recovered from, so a flat checks
// every count that the library would allocate for. A bad offset only makes it panic.

// The slots of the fields that are checked, from Arrow's Message.fbs, Schema.fbs and File.fbs.
const (
	messageKind, messageHeader, messageBodySize, messageMetadata   = 1, 2, 3, 4
	schemaEndianness, schemaFields, schemaMetadata                 = 0, 1, 2
	fieldName, fieldKind, fieldType, fieldChildren, fieldMetadata  = 0, 2, 3, 5, 6
	batchRows, batchNodes, batchBuffers, batchCodec, batchVariadic = 0, 1, 2, 3, 4
	dictionaryData                                                 = 1
	footerSchema, footerDictionaries, footerBatches                = 1, 2, 3

	kindSchema, kindDictionary, kindBatch = 1, 2, 3
	typeTimestamp, typeUnion              = 10, 14
)

// A flat is a FlatBuffer. Tables are given by their positions, and 0 is one that is
// absent. After the first fault every read gives zeros.
type flat struct {
	data []byte
	err  error
	// work is how many more bytes of vectors may be visited. Tables can be shared, so a
	// small buffer could stand for a huge tree.
	work int64
	// fields counts the fields, at all depths, that checkSchema has seen.
	fields int64
}

func newFlat(data []byte) *flat { return &flat{data: data, work: 4*int64(len(data)) + 1<<16} }

var errMetadata = column.Malformed("the metadata of an Arrow message is damaged")

func (f *flat) fail(err error) {
	if f.err == nil {
		f.err = err
	}
}

// uint reads a little-endian number of size bytes.
func (f *flat) uint(at int64, size int) int64 {
	if f.err != nil || at < 0 || at > int64(len(f.data)-size) {
		f.fail(errMetadata)
		return 0
	}
	var b [8]byte
	copy(b[:size], f.data[at:])
	return int64(binary.LittleEndian.Uint64(b[:]))
}

func (f *flat) follow(at int64) int64 { return at + f.uint(at, 4) }

func (f *flat) root() int64 { return f.follow(0) }

// field returns the position of a table's field, or 0.
func (f *flat) field(table, slot int64) int64 {
	if table == 0 {
		return 0
	}
	vtable := table - int64(int32(f.uint(table, 4)))
	if 4+2*slot >= f.uint(vtable, 2) {
		return 0
	}
	if offset := f.uint(vtable+4+2*slot, 2); offset != 0 {
		return table + offset
	}
	return 0
}

func (f *flat) scalar(table, slot int64, size int) int64 {
	if at := f.field(table, slot); at != 0 {
		return f.uint(at, size)
	}
	return 0
}

func (f *flat) table(table, slot int64) int64 {
	if at := f.field(table, slot); at != 0 {
		return f.follow(at)
	}
	return 0
}

// required is table for a field that must be there.
func (f *flat) required(table, slot int64) int64 {
	at := f.table(table, slot)
	if at == 0 {
		f.fail(errMetadata)
	}
	return at
}

// vector returns the first position and the count of elements of size bytes.
func (f *flat) vector(table, slot, size int64) (first, count int64) {
	at := f.table(table, slot)
	if at == 0 {
		return 0, 0
	}
	count = f.uint(at, 4)
	if f.work -= count * size; f.work < 0 || count*size > int64(len(f.data))-at-4 {
		f.fail(errMetadata)
		return 0, 0
	}
	return at + 4, count
}

// tables calls visit for each table of a vector.
func (f *flat) tables(table, slot int64, visit func(int64)) {
	const leastSize = 16 // what an entry and its table take, at the least
	first, count := f.vector(table, slot, 4)
	if f.work -= count * leastSize; f.work < 0 {
		f.fail(errMetadata)
	}
	for i := int64(0); i < count && f.err == nil; i++ {
		visit(f.follow(first + 4*i))
	}
}

func (f *flat) checkMetadata(table, slot int64) {
	f.tables(table, slot, func(entry int64) {
		f.vector(entry, 0, 1)
		f.vector(entry, 1, 1)
	})
}

func (f *flat) checkSchema(schema int64) {
	f.checkMetadata(schema, schemaMetadata)
	f.tables(schema, schemaFields, func(field int64) { f.checkField(field, 1, 0) })
}

func (f *flat) checkField(field int64, depth int, prefix int64) {
	if depth > column.MaxDepth {
		f.fail(fmt.Errorf("%w: its schema is nested over %d deep", store.ErrLimit, column.MaxDepth))
		return
	}
	f.fields++
	_, name := f.vector(field, fieldName, 1)
	f.work -= prefix / 16 // a struct's name is repeated in those of its members
	f.checkMetadata(field, fieldMetadata)
	switch t := f.required(field, fieldType); f.scalar(field, fieldKind, 1) {
	case typeTimestamp:
		f.vector(t, 1, 1) // the time zone
	case typeUnion:
		f.vector(t, 1, 4) // the members' ids
	}
	f.tables(field, fieldChildren, func(child int64) { f.checkField(child, depth+1, prefix+name) })
}

// batch returns the record batch of a message that holds one, or a dictionary.
func (f *flat) batch() int64 {
	header := f.required(f.root(), messageHeader)
	if f.scalar(f.root(), messageKind, 1) == kindDictionary {
		return f.required(header, dictionaryData)
	}
	return header
}

// padVectors moves a batch's vectors to the end of the buffer, each with zeros after it.
// The library takes as many entries as the schema's fields call for, whatever a vector's
// length, and would otherwise trust the unchecked bytes that follow.
func (f *flat) padVectors(fields int64) {
	end := int64(len(f.data))
	vectors := [][2]int64{{batchNodes, 16}, {batchBuffers, 16}, {batchVariadic, 8}} // a slot, and an entry's size
	for _, v := range vectors {
		at := f.field(f.batch(), v[0])
		first, count := f.vector(f.batch(), v[0], v[1])
		if at == 0 || f.err != nil {
			continue
		}
		moved := int64(len(f.data))
		f.data = append(f.data, f.data[first-4:first+count*v[1]]...)
		f.data = append(f.data, make([]byte, 3*fields*v[1])...) // a field has at most three buffers of its own
		binary.LittleEndian.PutUint32(f.data[at:], uint32(moved-at))
	}
	for _, v := range vectors { // in a forged buffer, one offset may lie over another
		if at := f.table(f.batch(), v[0]); at != 0 && at < end {
			f.fail(errMetadata)
		}
	}
}

// checkBatch checks a message that holds a record batch or a dictionary.
func (f *flat) checkBatch(bodySize int64) {
	f.checkMetadata(f.root(), messageMetadata)
	batch := f.batch()
	first, buffers := f.vector(batch, batchBuffers, 16)
	for i := range buffers {
		if at, size := f.uint(first+16*i, 8), f.uint(first+16*i+8, 8); at < 0 || size < 0 || size > 0 && size > bodySize-at {
			f.fail(errMetadata)
		}
	}
	first, count := f.vector(batch, batchVariadic, 8)
	for i := range count {
		n := f.uint(first+8*i, 8)
		if buffers -= n; n < 0 || buffers < 0 {
			f.fail(errMetadata)
		}
	}
	isDictionary := f.scalar(f.root(), messageKind, 1) == kindDictionary // which the library may copy
	first, count = f.vector(batch, batchNodes, 16)
	for i := range count {
		length, nulls := f.uint(first+16*i, 8), f.uint(first+16*i+8, 8)
		if nulls < 0 || nulls > length || int64(int(length)) != length || isDictionary && length/8 > bodySize {
			f.fail(errMetadata)
		}
	}
}

// schemaMessage returns a message whose header is the schema at a position in data.
func schemaMessage(data []byte, schema int64) []byte {
	const version5, size = 4, 32
	message := append(make([]byte, 0, size+len(data)),
		16, 0, 0, 0, // the position of the table
		10, 0, 12, 0, 4, 0, 6, 0, 8, 0, 0, 0, // its vtable: two sizes, and where three fields are
		12, 0, 0, 0, version5, 0, kindSchema, 0)
	message = binary.LittleEndian.AppendUint64(message, uint64(size+schema-int64(len(message))))
	return append(message, data...)
}
