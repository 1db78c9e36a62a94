package codecs

import (
	"math"
	"reflect"

	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/fb"
	"github.com/tensorbop/tensorbop/wire"
)

type flatRecord interface {
	Pack(*flatbuffers.Builder) flatbuffers.UOffsetT
}

// flatBuffers has no decoding step, so it reads every field once and adds them
// up. Like our decoder it only locates strings and numeric arrays. It verifies
// nothing beyond Go's bounds checks.
func flatBuffers(r wire.Record) codec {
	want, builder := mirror(twinsOf(r).fb, r), flatbuffers.NewBuilder(0)
	read := flatReader(want)
	var sum uint64
	return codec{
		name: "flatbuffers",
		encode: func(_ []byte, n int) ([]byte, error) {
			for range n {
				builder.Reset()
				builder.Finish(want.Pack(builder))
			}
			return builder.FinishedBytes(), nil
		},
		decode: func(data []byte, n int) error {
			for range n {
				sum = read(data)
			}
			return nil
		},
		verify: func([]byte) error { return same(sum, digest(reflect.ValueOf(want))) },
	}
}

// digest is what reading v must add up to.
func digest(v reflect.Value) (sum uint64) {
	switch v = reflect.Indirect(v); {
	case v.CanInt():
		return uint64(v.Int())
	case v.CanUint():
		return v.Uint()
	case v.CanFloat():
		return math.Float64bits(v.Float())
	case v.Kind() == reflect.Bool:
		return bit(v.Bool())
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			sum += digest(field)
		}
	case v.Kind() == reflect.String || v.Type().Elem().Kind() <= reflect.Float64:
		return uint64(v.Len())
	default:
		for _, element := range v.Seq2() {
			sum += digest(element)
		}
	}
	return sum
}

func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

func flatReader(r flatRecord) func([]byte) uint64 {
	switch r.(type) {
	case *fb.PersonT:
		return readPerson
	case *fb.OrderT:
		return readOrder
	case *fb.EventT:
		return readEvent
	case *fb.TreeNodeT:
		return func(b []byte) uint64 { return readTree(fb.GetRootAsTreeNode(b, 0)) }
	case *fb.JsonValueT:
		return func(b []byte) uint64 { return readJSON(fb.GetRootAsJsonValue(b, 0)) }
	case *fb.DocumentT:
		return readDocument
	case *fb.ChunkedTextT:
		return readChunkedText
	case *fb.EmbeddingBF16T:
		return func(b []byte) uint64 { return readEmbedding(fb.GetRootAsEmbeddingBF16(b, 0)) }
	case *fb.EmbeddingBatchT:
		return readBatch
	case *fb.LLMStreamChunkT:
		return readChunk
	case *fb.TensorShardT:
		return readShard
	}
	return readInference
}

func readPerson(b []byte) uint64 {
	r := fb.GetRootAsPerson(b, 0)
	return uint64(int(r.Id()) + len(r.Name()) + len(r.Email()) + int(r.Age()))
}

func readOrder(b []byte) uint64 {
	r := fb.GetRootAsOrder(b, 0)
	return uint64(r.OrderId()+r.CustomerId()+r.Timestamp()) + uint64(r.ItemIdsLength()+r.QuantitiesLength()) + math.Float64bits(r.Total())
}

func readEvent(b []byte) uint64 {
	r := fb.GetRootAsEvent(b, 0)
	return uint64(r.Id()+r.Timestamp()) + uint64(len(r.Type())+len(r.Source())+len(r.PayloadBytes()))
}

func readTree(r *fb.TreeNode) uint64 {
	sum := uint64(r.Value())
	var child fb.TreeNode
	for i := range r.ChildrenLength() {
		r.Children(&child, i)
		sum += readTree(&child)
	}
	return sum
}

// readJSON reads only the field of the value's kind.
func readJSON(r *fb.JsonValue) uint64 {
	sum := uint64(r.Kind())
	switch sum {
	case 1:
		sum += bit(r.Flag())
	case 2:
		sum += math.Float64bits(r.Number())
	case 3:
		sum += uint64(len(r.Text()))
	case 4:
		var value fb.JsonValue
		for i := range r.ValuesLength() {
			r.Values(&value, i)
			sum += readJSON(&value)
		}
	case 5:
		var m fb.Member
		for i := range r.FieldsLength() {
			r.Fields(&m, i)
			sum += readMember(&m)
		}
	}
	return sum
}

func readMember(m *fb.Member) uint64 {
	var value fb.JsonValue
	m.Value(&value)
	return uint64(len(m.Key())) + readJSON(&value)
}

func readDocument(b []byte) uint64 {
	r := fb.GetRootAsDocument(b, 0)
	sum := uint64(len(r.Title()) + len(r.Body()))
	var m fb.Member
	for i := range r.MetadataLength() {
		r.Metadata(&m, i)
		sum += readMember(&m)
	}
	return sum
}

func readChunkedText(b []byte) uint64 {
	r := fb.GetRootAsChunkedText(b, 0)
	sum := uint64(len(r.Source()))
	var span fb.TextSpan
	for i := range r.SpansLength() {
		r.Spans(&span, i)
		sum += uint64(span.Start()) + uint64(span.Len()) + uint64(span.Kind())
	}
	return sum
}

func readEmbedding(r *fb.EmbeddingBF16) uint64 {
	return uint64(len(r.IdBytes()) + len(r.VectorBytes()))
}

func readBatch(b []byte) uint64 {
	r := fb.GetRootAsEmbeddingBatch(b, 0)
	sum := uint64(len(r.Model())) + uint64(r.UsageTokens())
	var e fb.EmbeddingBF16
	for i := range r.EmbeddingsLength() {
		r.Embeddings(&e, i)
		sum += readEmbedding(&e)
	}
	return sum
}

func readChunk(b []byte) uint64 {
	r := fb.GetRootAsLLMStreamChunk(b, 0)
	sum := uint64(r.ChunkId()) + uint64(len(r.FinishReason()))
	for i := range r.TokensLength() {
		sum += uint64(len(r.Tokens(i)))
	}
	var alternatives fb.TokenAlternatives
	var t fb.TokenLogprob
	for i := range r.LogprobsLength() {
		r.Logprobs(&alternatives, i)
		for j := range alternatives.TopTokensLength() {
			alternatives.TopTokens(&t, j)
			sum += uint64(len(t.Token())) + uint64(t.TokenId()) + math.Float64bits(float64(t.Logprob()))
		}
	}
	return sum
}

func readShard(b []byte) uint64 {
	r := fb.GetRootAsTensorShard(b, 0)
	return uint64(len(r.Name())+r.ShapeLength()+len(r.Dtype())+len(r.DataBytes())) + r.Offset() + r.TotalElements()
}

func readInference(b []byte) uint64 {
	r := fb.GetRootAsInferenceResponse(b, 0)
	var timing fb.InferenceTiming
	var queue, inference fb.Duration
	r.Timing(&timing)
	timing.QueueTime(&queue)
	timing.InferenceTime(&inference)
	sum := uint64(len(r.RequestIdBytes())) + math.Float64bits(float64(timing.TokensPerSecond())) +
		uint64(queue.Seconds()+inference.Seconds()) + uint64(queue.Nanos()+inference.Nanos())
	var e fb.EmbeddingBF16
	for i := range r.EmbeddingsLength() {
		r.Embeddings(&e, i)
		sum += readEmbedding(&e)
	}
	return sum
}
