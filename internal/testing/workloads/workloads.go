// Package workloads makes the benchmark records of the Bebop paper, for tests
// and benchmarks. Their shapes and encoded sizes are those of the reference
// implementation's records; their contents are seeded noise.
package workloads

//go:generate go run ../../../cmd/tensorbop build --go_out=. workloads.bop

import (
	"reflect"
	"slices"

	"github.com/tensorbop/tensorbop/wire"
)

// Workload is one named record.
type Workload struct {
	Name string
	// Size is the number of bytes that the reference's record encodes to.
	Size int
	// Speedup is how many times faster than Protocol Buffers the paper decodes
	// it, or 0 if it is not among the 19 of that table.
	Speedup float64
	make    func(source) wire.Record
}

// Record returns the workload's record, the same each time.
func (w Workload) Record() wire.Record { return w.make(newSource(uint64(w.Size))) }

// Zero returns an empty record of the workload's type.
func (w Workload) Zero() wire.Record {
	return reflect.New(reflect.TypeOf(w.Record()).Elem()).Interface().(wire.Record)
}

// All returns the 24 workloads.
func All() []Workload { return slices.Clone(all) }

var all = []Workload{
	{"Embedding384", 788, 0, func(s source) wire.Record { return new(s.embedding(384)) }},
	{"Embedding768", 1556, 33.8, func(s source) wire.Record { return new(s.embedding(768)) }},
	{"Embedding1536", 3092, 39.7, func(s source) wire.Record { return new(s.embedding(1536)) }},
	{"EmbeddingF32_768", 3092, 0, func(s source) wire.Record { return &EmbeddingF32{ID: s.uuid(), Vector: list(768, s.float)} }},
	{"EmbeddingBatch", 24771, 44.3, func(s source) wire.Record { return s.batch(8, 1536) }},
	{"TensorShardSmall", 2132, 0, func(s source) wire.Record { return s.shard(34, 1024) }},
	{"TensorShardLarge", 65624, 212.8, func(s source) wire.Record { return s.shard(38, 32768) }},
	{"InferenceResponse", 6272, 36.6, func(s source) wire.Record { return s.inference() }},
	{"LLMChunkSmall", 107, 0, func(s source) wire.Record { return s.chunk(3, 1, "") }},
	{"LLMChunkLarge", 3157, 21.7, func(s source) wire.Record { return s.chunk(32, 5, "stop") }},
	{"ChunkedText", 153611, 16.1, func(s source) wire.Record { return s.chunkedText(146330, 808) }},
	{"EventSmall", 42, 17.6, func(s source) wire.Record { return s.event(5, 3, 4) }},
	{"EventLarge", 4170, 29.1, func(s source) wire.Record { return s.event(13, 31, 4096) }},
	{"PersonSmall", 28, 19.1, func(s source) wire.Record { return &Person{ID: 12345, Name: s.text(4), Email: s.text(6), Age: 30} }},
	{"PersonMedium", 130, 20.4, func(s source) wire.Record {
		return &Person{ID: 987654321, Name: s.text(46), Email: s.text(66), Age: 65}
	}},
	{"OrderSmall", 76, 18.3, func(s source) wire.Record { return s.order(3, 128) }},
	{"OrderLarge", 1240, 95.4, func(s source) wire.Record { return s.order(100, 1_000_000) }},
	{"DocumentSmall", 52, 14.7, func(s source) wire.Record {
		return &Document{Title: wire.Some(s.text(11)), Body: wire.Some(s.text(24))}
	}},
	{"DocumentLarge", 2198, 16.6, func(s source) wire.Record { return s.document() }},
	{"TreeDeep", 12785, 10.5, func(s source) wire.Record { return new(s.tree(9, 2, 1400)) }},
	{"TreeWide", 1015, 9.0, func(s source) wire.Record { return new(s.tree(1, 100, 100)) }},
	{"JsonSmall", 98, 13.0, func(s source) wire.Record { return new(s.jsonSmall()) }},
	{"JsonLarge", 3024, 12.6, func(s source) wire.Record { return new(s.jsonLarge()) }},
	{"JsonNested", 6588, 0, func(s source) wire.Record { return new(s.jsonNested()) }},
}

// Batch returns a batch of rows embeddings with cols elements each.
func Batch(rows, cols int) *EmbeddingBatch { return newSource(1).batch(rows, cols) }
