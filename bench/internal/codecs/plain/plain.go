// Package plain holds the workloads as plain Go structs, for MessagePack and
// JSON. MessagePack writes them as tuples, its fastest form, and decodes bytes and
// strings as views.
package plain

import "github.com/tensorbop/tensorbop/internal/cast"

//go:generate msgp -io=false -tests=false -o plain_gen.go
//msgp:tuple Person Order Event TreeNode JsonValue Member Document TextSpan ChunkedText EmbeddingBF16 EmbeddingBatch TokenLogprob TokenAlternatives LLMStreamChunk TensorShard Duration InferenceTiming InferenceResponse
//msgp:shim Text as:[]byte using:textBytes/bytesText

// Text is a string that MessagePack carries as bytes, the one type that msgp decodes without a copy.
type Text string

func textBytes(t Text) []byte { return cast.StringBytes(string(t)) }

func bytesText(b []byte) Text { return Text(cast.String(b)) }

// Person mirrors the workload's type.
type Person struct {
	ID    int32 `json:"id,omitempty"`
	Name  Text  `json:"name,omitempty" msg:",zerocopy"`
	Email Text  `json:"email,omitempty" msg:",zerocopy"`
	Age   int32 `json:"age,omitempty"`
}

// Order mirrors the workload's type.
type Order struct {
	OrderID    int64   `json:"order_id,omitempty"`
	CustomerID int64   `json:"customer_id,omitempty"`
	ItemIDs    []int64 `json:"item_ids,omitempty"`
	Quantities []int32 `json:"quantities,omitempty"`
	Total      float64 `json:"total,omitempty"`
	Timestamp  int64   `json:"timestamp,omitempty"`
}

// Event mirrors the workload's type.
type Event struct {
	ID        int64  `json:"id,omitempty"`
	Type      Text   `json:"type,omitempty" msg:",zerocopy"`
	Source    Text   `json:"source,omitempty" msg:",zerocopy"`
	Timestamp int64  `json:"timestamp,omitempty"`
	Payload   []byte `json:"payload,omitempty" msg:",zerocopy"`
}

// TreeNode mirrors the workload's type.
type TreeNode struct {
	Value    int32      `json:"value,omitempty"`
	Children []TreeNode `json:"children,omitempty"`
}

// JsonValue has a field for each branch, and the branch's number in Kind.
type JsonValue struct {
	Kind   uint32      `json:"kind,omitempty"`
	Flag   bool        `json:"flag,omitempty"`
	Number float64     `json:"number,omitempty"`
	Text   Text        `json:"text,omitempty" msg:",zerocopy"`
	Values []JsonValue `json:"values,omitempty"`
	Fields []Member    `json:"fields,omitempty"`
}

// Member is one entry of a JSON object.
type Member struct {
	Key   Text      `json:"key,omitempty" msg:",zerocopy"`
	Value JsonValue `json:"value,omitempty"`
}

// Document mirrors the workload's type.
type Document struct {
	Title    Text     `json:"title,omitempty" msg:",zerocopy"`
	Body     Text     `json:"body,omitempty" msg:",zerocopy"`
	Metadata []Member `json:"metadata,omitempty"`
}

// TextSpan mirrors the workload's type.
type TextSpan struct {
	Start uint32 `json:"start,omitempty"`
	Len   uint32 `json:"len,omitempty"`
	Kind  uint8  `json:"kind,omitempty"`
}

// ChunkedText mirrors the workload's type.
type ChunkedText struct {
	Source Text       `json:"source,omitempty" msg:",zerocopy"`
	Spans  []TextSpan `json:"spans,omitempty"`
}

// EmbeddingBF16 mirrors the workload's type.
type EmbeddingBF16 struct {
	ID     []byte `json:"id,omitempty" msg:",zerocopy"`
	Vector []byte `json:"vector,omitempty" msg:",zerocopy"`
}

// EmbeddingBatch mirrors the workload's type.
type EmbeddingBatch struct {
	Model       Text            `json:"model,omitempty" msg:",zerocopy"`
	Embeddings  []EmbeddingBF16 `json:"embeddings,omitempty"`
	UsageTokens uint32          `json:"usage_tokens,omitempty"`
}

// TokenLogprob mirrors the workload's type.
type TokenLogprob struct {
	Token   Text    `json:"token,omitempty" msg:",zerocopy"`
	TokenID uint32  `json:"token_id,omitempty"`
	Logprob float32 `json:"logprob,omitempty"`
}

// TokenAlternatives mirrors the workload's type.
type TokenAlternatives struct {
	TopTokens []TokenLogprob `json:"top_tokens,omitempty"`
}

// LLMStreamChunk mirrors the workload's type.
type LLMStreamChunk struct {
	ChunkID      uint32              `json:"chunk_id,omitempty"`
	Tokens       []Text              `json:"tokens,omitempty" msg:",zerocopy"`
	Logprobs     []TokenAlternatives `json:"logprobs,omitempty"`
	FinishReason Text                `json:"finish_reason,omitempty" msg:",zerocopy"`
}

// TensorShard mirrors the workload's type.
type TensorShard struct {
	Name          Text     `json:"name,omitempty" msg:",zerocopy"`
	Shape         []uint32 `json:"shape,omitempty"`
	Dtype         Text     `json:"dtype,omitempty" msg:",zerocopy"`
	Data          []byte   `json:"data,omitempty" msg:",zerocopy"`
	Offset        uint64   `json:"offset,omitempty"`
	TotalElements uint64   `json:"total_elements,omitempty"`
}

// Duration is a span of time.
type Duration struct {
	Seconds int64 `json:"seconds,omitempty"`
	Nanos   int32 `json:"nanos,omitempty"`
}

// InferenceTiming mirrors the workload's type.
type InferenceTiming struct {
	QueueTime       Duration `json:"queue_time,omitempty"`
	InferenceTime   Duration `json:"inference_time,omitempty"`
	TokensPerSecond float32  `json:"tokens_per_second,omitempty"`
}

// InferenceResponse mirrors the workload's type.
type InferenceResponse struct {
	RequestID  []byte          `json:"request_id,omitempty" msg:",zerocopy"`
	Embeddings []EmbeddingBF16 `json:"embeddings,omitempty"`
	Timing     InferenceTiming `json:"timing,omitempty"`
}
