package embedrpc

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math"

	"github.com/tensorbop/tensorbop/rpc"
)

// maxAnswerSize is the most bytes of an upstream's answer for each text.
const maxAnswerSize = 32 * maxDimensions

func badAnswer(format string, args ...any) error {
	return rpc.Errorf(rpc.DataLoss, "the upstream's answer "+format, args...)
}

// A vector is an embedding in either encoding, since some servers ignore the one asked for.
type vector []float32

func (v *vector) UnmarshalJSON(text []byte) error {
	if text[0] != '"' {
		if bytes.Contains(text, []byte("null")) { // how llama.cpp writes NaN, and encoding/json would read 0
			return errors.New("a vector holds null")
		}
		return json.Unmarshal(text, (*[]float32)(v))
	}
	var data []byte
	if err := json.Unmarshal(text, &data); err != nil {
		return err
	}
	if len(data)%4 != 0 || firstNotFinite(data) >= 0 {
		return errors.New("a vector's bytes are not finite float32 values")
	}
	*v = make(vector, len(data)/4)
	for i := range *v {
		(*v)[i] = math.Float32frombits(binary.LittleEndian.Uint32(data[4*i:]))
	}
	return nil
}

// readAnswer places each vector of an answer by its index.
func (u *upstream) readAnswer(body []byte, batch *Batch) error {
	var answer struct {
		Data []struct {
			Index     int
			Embedding vector
		}
		Usage struct {
			PromptTokens int32 `json:"prompt_tokens"`
		}
	}
	if err := json.Unmarshal(body, &answer); err != nil {
		return badAnswer("is not a list of embeddings: %.200s", err.Error())
	}
	n := len(batch.Texts)
	if len(answer.Data) != n {
		return badAnswer("has the wrong count: %d vectors for %d texts", len(answer.Data), n)
	}
	width := int(u.dimensions.Load())
	if width == 0 {
		if width = len(answer.Data[0].Embedding); width == 0 || width > maxDimensions {
			return badAnswer("has a vector of %d dimensions, and must have from 1 to %d", width, maxDimensions)
		}
	}
	seen := make([]bool, n)
	for _, d := range answer.Data {
		if d.Index < 0 || d.Index >= n || seen[d.Index] {
			return badAnswer("has the index %d twice, or outside its %d texts", d.Index, n)
		}
		if seen[d.Index] = true; len(d.Embedding) != width {
			return wrongWidth(len(d.Embedding), width)
		}
	}
	if u.dimensions.CompareAndSwap(0, int32(width)); int(u.dimensions.Load()) != width { // another batch was first
		return wrongWidth(width, int(u.dimensions.Load()))
	}
	batch.allocate(width)
	for _, d := range answer.Data {
		copy(batch.Row(d.Index), d.Embedding)
	}
	shareTokens(batch, int64(max(answer.Usage.PromptTokens, 0)))
	return nil
}

func wrongWidth(got, want int) error {
	return badAnswer("has the wrong width: a vector of %d dimensions, where its others had %d", got, want)
}

// shareTokens divides a batch's tokens among its texts by their length, since an upstream
// reports only the total. The shares add up to that total.
func shareTokens(batch *Batch, tokens int64) {
	var size int64
	for _, text := range batch.Texts {
		size += int64(len(text))
	}
	for i := 0; i < len(batch.Tokens) && size > 0; i++ {
		length := int64(len(batch.Texts[i]))
		share := tokens * length / size
		batch.Tokens[i], tokens, size = int(share), tokens-share, size-length
	}
}
