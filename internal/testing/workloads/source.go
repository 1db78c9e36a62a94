package workloads

import (
	"math/rand/v2"

	"github.com/tensorbop/tensorbop/wire"
)

// source makes the parts of records. Numbers have about the magnitudes of the
// reference's, which decide their size in the rivals' formats.
type source struct{ *rand.Rand }

const newYear2024 = 1704067200000 // in milliseconds

func newSource(seed uint64) source { return source{rand.New(rand.NewPCG(seed, seed))} }

func list[T any](n int, next func() T) []T {
	values := make([]T, n)
	for i := range values {
		values[i] = next()
	}
	return values
}

func (s source) text(n int) string {
	return string(list(n, func() byte { return 'a' + byte(s.IntN(26)) }))
}

func (s source) bytes(n int) []byte { return list(n, func() byte { return byte(s.Uint32()) }) }
func (s source) uuid() wire.UUID    { return wire.UUID(s.bytes(16)) }
func (s source) float() float32     { return 2*s.Float32() - 1 }
func (s source) id() int64          { return s.Int64N(1_000_000) }

func (s source) vector(n int) []wire.BFloat16 {
	return list(n, func() wire.BFloat16 { return wire.NewBFloat16(s.float()) })
}

func (s source) embedding(n int) EmbeddingBF16 {
	return EmbeddingBF16{ID: s.uuid(), Vector: s.vector(n)}
}

func (s source) embeddings(rows, cols int) []EmbeddingBF16 {
	return list(rows, func() EmbeddingBF16 { return s.embedding(cols) })
}

func (s source) batch(rows, cols int) *EmbeddingBatch {
	return &EmbeddingBatch{Model: s.text(22), Embeddings: s.embeddings(rows, cols), UsageTokens: 256}
}

func (s source) shard(name, n int) *TensorShard {
	return &TensorShard{
		Name: s.text(name), Shape: []uint32{4096, 11008}, Dtype: "bfloat16", Data: s.vector(n),
		Offset: 1 << 20, TotalElements: 4096 * 11008,
	}
}

func (s source) inference() *InferenceResponse {
	return &InferenceResponse{RequestID: s.uuid(), Embeddings: s.embeddings(4, 768), Timing: InferenceTiming{
		QueueTime: wire.Duration{Nanos: 2_000_000}, InferenceTime: wire.Duration{Nanos: 40_000_000}, TokensPerSecond: 3000,
	}}
}

func (s source) chunk(tokens, top int, finish string) *LLMStreamChunk {
	token := func() string { return s.text(4) }
	logprob := func() TokenLogprob {
		return TokenLogprob{Token: token(), TokenID: s.Uint32N(50_000), Logprob: -5 * s.Float32()}
	}
	return &LLMStreamChunk{
		ChunkID: 42, Tokens: list(tokens, token), FinishReason: finish,
		Logprobs: list(tokens, func() TokenAlternatives { return TokenAlternatives{TopTokens: list(top, logprob)} }),
	}
}

func (s source) chunkedText(size, spans int) *ChunkedText {
	step, start := uint32(size/spans), uint32(0)
	return &ChunkedText{Source: s.text(size), Spans: list(spans, func() TextSpan {
		start += step
		return TextSpan{Start: start - step, Len: 1 + s.Uint32N(step), Kind: ChunkKind(1 + s.IntN(3))}
	})}
}

func (s source) event(kind, origin, payload int) *Event {
	return &Event{ID: s.id(), Type: s.text(kind), Source: s.text(origin), Timestamp: newYear2024, Payload: s.bytes(payload)}
}

func (s source) order(items int, ids int64) *Order {
	return &Order{
		OrderID: s.id(), CustomerID: s.id(), Total: 1000 * s.Float64(), Timestamp: newYear2024,
		ItemIDs:    list(items, func() int64 { return s.Int64N(ids) }),
		Quantities: list(items, func() int32 { return 1 + s.Int32N(9) }),
	}
}

// tree has the given number of levels below its root, and values below a bound.
func (s source) tree(levels, fanout int, values int32) TreeNode {
	node := TreeNode{Value: wire.Some(s.Int32N(values))}
	if levels > 0 {
		node.Children = list(fanout, func() TreeNode { return s.tree(levels-1, fanout, values) })
	}
	return node
}
