package embedrpc

import (
	"bytes"
	"encoding/json"
	"errors"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/tensor"
)

// A fieldError is the fault of one field of an OpenAI request.
type fieldError struct {
	name string
	err  error
}

func (e *fieldError) Error() string { return e.err.Error() }
func (e *fieldError) Unwrap() error { return e.err }

func badField(name, format string, args ...any) error {
	return &fieldError{name, rpc.Errorf(rpc.InvalidArgument, format, args...)}
}

// parseOpenAIRequest reads the body of a POST to /v1/embeddings.
func (s *Service) parseOpenAIRequest(body []byte) (req Request, asBase64 bool, err error) {
	// encoding/json would silently put U+FFFD in place of both faults.
	if !utf8.Valid(body) {
		return req, false, rpc.Errorf(rpc.InvalidArgument, "the request's body is not valid UTF-8")
	}
	if escape := loneSurrogate(body); escape != nil {
		return req, false, rpc.Errorf(rpc.InvalidArgument, "the request's body has half of a surrogate pair, %s, which is not valid UTF-8", escape)
	}
	var fields struct {
		Input      json.RawMessage `json:"input"`
		Format     string          `json:"encoding_format"`
		Dimensions *int            `json:"dimensions"`
	}
	if err := json.Unmarshal(bytes.TrimPrefix(body, []byte("\uFEFF")), &fields); err != nil {
		wrong, ok := errors.AsType[*json.UnmarshalTypeError](err)
		switch {
		case !ok:
			return req, false, rpc.Errorf(rpc.InvalidArgument, "the request's body is not JSON: %w", err)
		case wrong.Field == "":
			return req, false, rpc.Errorf(rpc.InvalidArgument, "the request's body must be a JSON object")
		}
		return req, false, badField(wrong.Field, "%s must be of the type %v, and is a JSON %.40s", wrong.Field, wrong.Type, wrong.Value)
	}
	if fields.Format != "" && fields.Format != "float" && fields.Format != "base64" {
		return req, false, badField("encoding_format", `encoding_format must be "float" or "base64", and is %.40q`, fields.Format)
	}
	req.DType = tensor.F32
	if fields.Dimensions != nil { // OpenAI's shortened vectors have length 1
		if req.Dimensions, req.Normalize = *fields.Dimensions, true; req.Dimensions < 1 {
			return req, false, badField("dimensions", "dimensions must be at least 1, and is %d", req.Dimensions)
		}
		if err := checkDimensions(req.Dimensions, s.dimensions()); err != nil {
			return req, false, &fieldError{"dimensions", err}
		}
	}
	req.Texts, err = s.parseInput(fields.Input)
	return req, fields.Format == "base64", err
}

// parseInput reads a string or a list of strings, from JSON that is known to be valid. It
// stops at the limit, since a list of short strings takes far more memory than its text.
func (s *Service) parseInput(input []byte) (texts []string, err error) {
	decoder := json.NewDecoder(bytes.NewReader(input))
	decoder.UseNumber()
	first, _ := decoder.Token()
	if text, ok := first.(string); ok {
		return []string{text}, nil
	}
	if first != json.Delim('[') {
		return nil, badField("input", "input is required, and must be a string or a list of strings")
	}
	for decoder.More() {
		token, _ := decoder.Token()
		text, isText := token.(string)
		_, isNumber := token.(json.Number)
		switch {
		case isNumber || token == json.Delim('['):
			return nil, badField("input", "input must be a string or a list of strings: token ids are not supported, since they belong to one tokenizer")
		case !isText:
			return nil, badField("input", "input %d is not a string", len(texts))
		case len(texts) == s.queue.maxInputs:
			return nil, &fieldError{"input", s.tooManyInputs()}
		}
		texts = append(texts, text)
	}
	return texts, nil
}

// loneSurrogate returns the first \u escape of JSON text that is half of a pair, or nil.
func loneSurrogate(text []byte) []byte {
	for {
		at := bytes.IndexByte(text, '\\')
		if at < 0 || at+2 > len(text) {
			return nil
		}
		text = text[at:]
		switch r := escapedRune(text); {
		case !utf16.IsSurrogate(r):
			text = text[2:]
		case utf16.DecodeRune(r, escapedRune(text[6:])) == utf8.RuneError:
			return text[:6]
		default:
			text = text[12:]
		}
	}
}

// escapedRune returns the value of the \u escape with which text begins, or 0.
func escapedRune(text []byte) rune {
	if len(text) < 6 || text[0] != '\\' || text[1] != 'u' {
		return 0
	}
	n, _ := strconv.ParseUint(string(text[2:6]), 16, 16)
	return rune(n)
}
