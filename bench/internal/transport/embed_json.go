package transport

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"

	"github.com/bytedance/sonic"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// A jsonLibrary speaks OpenAI's format, with buffers that it reuses.
type jsonLibrary struct {
	encode    func(io.Writer, any) error
	unmarshal func([]byte, any) error
}

var (
	standardJSON = jsonLibrary{func(w io.Writer, v any) error { return json.NewEncoder(w).Encode(v) }, json.Unmarshal}
	sonicJSON    = jsonLibrary{
		func(w io.Writer, v any) error { return sonic.ConfigFastest.NewEncoder(w).Encode(v) },
		func(b []byte, v any) error { return sonic.ConfigFastest.UnmarshalFromString(cast.String(b), v) },
	}
)

type jsonRequest struct {
	Input []string `json:"input"`
}

// A jsonAnswer has vectors of float32, or of bytes, which JSON spells in base64.
type jsonAnswer[T float32 | byte] struct {
	Data []jsonVector[T] `json:"data"`
}

type jsonVector[T float32 | byte] struct {
	Object    string `json:"object"`
	Index     int    `json:"index"`
	Embedding []T    `json:"embedding"`
}

func (l jsonLibrary) system(asBase64 bool) embedSystem {
	if asBase64 {
		return embedSystem{jsonSystem[byte](l).serve, jsonSystem[byte](l).dial}
	}
	return embedSystem{jsonSystem[float32](l).serve, jsonSystem[float32](l).dial}
}

type jsonSystem[T float32 | byte] jsonLibrary

func (s jsonSystem[T]) serve(_ *job, l listener) error {
	var mu sync.Mutex
	var in, out bytes.Buffer
	var answer jsonAnswer[T]
	matrix := make([]float32, batchTexts*batchWidth)
	return http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		in.Reset()
		out.Reset()
		var request jsonRequest
		if _, err := in.ReadFrom(r.Body); err != nil || s.unmarshal(in.Bytes(), &request) != nil {
			return // the client fails on the empty body
		}
		copy(matrix, readyVectors())
		answer.Data = answer.Data[:0]
		for i := range request.Input {
			answer.Data = append(answer.Data, jsonVector[T]{"embedding", i, cast.Slice[T](cast.Bytes(matrix[i*batchWidth:][:batchWidth]))})
		}
		if s.encode(&out, &answer) == nil {
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Content-Length", strconv.Itoa(out.Len()))
			_, _ = w.Write(out.Bytes())
		}
	}))
}

type idleCloser struct{ *http.Transport }

func (c idleCloser) Close() error {
	c.CloseIdleConnections()
	return nil
}

func (s jsonSystem[T]) dial(_ *job, address string) (embedFunc, io.Closer, error) {
	transport := &http.Transport{DialContext: func(ctx context.Context, _, address string) (net.Conn, error) { return connect(ctx, address) }}
	client, matrix := &http.Client{Transport: transport}, make([]byte, batchSize)
	var in, out bytes.Buffer
	var answer jsonAnswer[T]
	return func(texts []string) ([]byte, error) {
		in.Reset()
		out.Reset()
		if err := s.encode(&out, &jsonRequest{texts}); err != nil {
			return nil, err
		}
		response, err := client.Post("http://"+address+"/v1/embeddings", "application/json", bytes.NewReader(out.Bytes()))
		if err != nil {
			return nil, err
		}
		defer response.Body.Close()
		if _, err := in.ReadFrom(response.Body); err != nil {
			return nil, err
		}
		if err := s.unmarshal(in.Bytes(), &answer); err != nil {
			return nil, err
		}
		for _, vector := range answer.Data {
			copy(matrix[4*batchWidth*vector.Index:], cast.Bytes(vector.Embedding))
		}
		return matrix, nil
	}, idleCloser{transport}, nil
}
