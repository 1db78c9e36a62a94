// Package plain holds the workloads as plain Go structs, for MessagePack and
// JSON. MessagePack writes them as tuples, its fastest form.
package plain

//go:generate msgp -io=false -tests=false -o plain_gen.go
//msgp:tuple Person Order Event TreeNode JsonValue Member Document TextSpan ChunkedText EmbeddingBF16 EmbeddingBatch TokenLogprob TokenAlternatives LLMStreamChunk TensorShard Duration InferenceTiming InferenceResponse

// Person mirrors the workload's type.
type Person struct {
	ID    int32  `json:"id,omitempty"`
	Name  string `json:"name,omitempty"`
	Email string `json:"email,omitempty"`
	Age   int32  `json:"age,omitempty"`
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
	Type      string `json:"type,omitempty"`
	Source    string `json:"source,omitempty"`
	Timestamp int64  `json:"timestamp,omitempty"`
	Payload   []byte `json:"payload,omitempty"`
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
	Text   string      `json:"text,omitempty"`
	Values []JsonValue `json:"values,omitempty"`
	Fields []Member    `json:"fields,omitempty"`
}

// Member is one entry of a JSON object.
type Member struct {
	Key   string    `json:"key,omitempty"`
	Value JsonValue `json:"value,omitempty"`
}

// Document mirrors the workload's type.
type Document struct {
	Title    string   `json:"title,omitempty"`
	Body     string   `json:"body,omitempty"`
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
	Source string     `json:"source,omitempty"`
	Spans  []TextSpan `json:"spans,omitempty"`
}

// EmbeddingBF16 mirrors the workload's type.
type EmbeddingBF16 struct {
	ID     []byte `json:"id,omitempty"`
	Vector []byte `json:"vector,omitempty"`
}

// EmbeddingBatch mirrors the workload's type.
type EmbeddingBatch struct {
	Model       string          `json:"model,omitempty"`
	Embeddings  []EmbeddingBF16 `json:"embeddings,omitempty"`
	UsageTokens uint32          `json:"usage_tokens,omitempty"`
}

// TokenLogprob mirrors the workload's type.
type TokenLogprob struct {
	Token   string  `json:"token,omitempty"`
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
	Tokens       []string            `json:"tokens,omitempty"`
	Logprobs     []TokenAlternatives `json:"logprobs,omitempty"`
	FinishReason string              `json:"finish_reason,omitempty"`
}

// TensorShard mirrors the workload's type.
type TensorShard struct {
	Name          string   `json:"name,omitempty"`
	Shape         []uint32 `json:"shape,omitempty"`
	Dtype         string   `json:"dtype,omitempty"`
	Data          []byte   `json:"data,omitempty"`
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
	RequestID  []byte          `json:"request_id,omitempty"`
	Embeddings []EmbeddingBF16 `json:"embeddings,omitempty"`
	Timing     InferenceTiming `json:"timing,omitempty"`
}
