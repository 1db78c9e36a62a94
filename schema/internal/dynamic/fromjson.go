package dynamic

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
)

// escapes matches every escape of a string, and captures one that is half of a surrogate pair.
var escapes = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

// ParseJSON returns the values that Encode takes: Record, []any, string, json.Number, bool and nil.
//
// encoding/json checks the syntax, but would lose the order of keys and quietly replace bad text.
func ParseJSON(data []byte) (any, error) {
	if name := syntax.WideEncoding(data); name != "" {
		return nil, fmt.Errorf("the JSON is saved as %s; save it as UTF-8", name)
	}
	if syntax.IsBinary(data) {
		return nil, errors.New("the input is binary, not JSON")
	}
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	p := jsonParser{text: string(data)}
	if off := syntax.FirstInvalid(p.text); off >= 0 {
		return nil, p.errorAt(off, fmt.Errorf("byte 0x%02X is not valid UTF-8; the text seems to be saved as Latin-1 or another legacy code page", data[off]))
	}
	if !json.Valid(data) {
		err := json.Unmarshal(data, new(json.RawMessage))
		if bad := (*json.SyntaxError)(nil); errors.As(err, &bad) {
			if strings.Contains(bad.Error(), "exceeded max depth") { // its limit lies above ours
				err = fmt.Errorf("%w: values nest more than %d deep", wire.ErrLimit, MaxNesting)
			}
			err = p.errorAt(max(int(bad.Offset)-1, 0), err)
		}
		return nil, err
	}
	v := p.value()
	return v, p.err
}

// jsonParser walks text that is known to be valid JSON.
type jsonParser struct {
	text string
	off  int
	err  error
}

func (p *jsonParser) errorAt(off int, err error) error {
	line, column := (&syntax.Source{Text: p.text}).Position(off)
	return fmt.Errorf("JSON line %d, column %d: %w", line, column, err)
}

// peek returns the next byte that is neither white space nor a separator.
func (p *jsonParser) peek() byte {
	for c := p.text[p.off]; c <= ' ' || c == ',' || c == ':'; c = p.text[p.off] {
		p.off++
	}
	return p.text[p.off]
}

func (p *jsonParser) value() any {
	switch p.peek() {
	case '"':
		return p.quoted()
	case '[':
		list := []any{}
		for p.off++; p.peek() != ']'; {
			list = append(list, p.value())
		}
		p.off++
		return list
	case '{':
		object := Record{}
		for p.off++; p.peek() != '}'; {
			object = append(object, wire.Entry[string, any]{Key: p.quoted(), Value: p.value()})
		}
		p.off++
		return object
	}
	word := p.text[p.off:]
	if n := strings.IndexAny(word, ",]} \t\r\n"); n >= 0 {
		word = word[:n]
	}
	p.off += len(word)
	switch word {
	case "null":
		return nil
	case "true", "false":
		return word == "true"
	}
	return json.Number(word)
}

func (p *jsonParser) quoted() (s string) {
	start, escaped := p.off, false
	for p.off++; p.text[p.off] != '"'; p.off++ {
		if p.text[p.off] == '\\' {
			escaped = true
			p.off++
		}
	}
	p.off++
	raw := p.text[start:p.off]
	if !escaped {
		return raw[1 : len(raw)-1]
	}
	_ = json.Unmarshal([]byte(raw), &s) // it is valid
	if p.err == nil && strings.Contains(s, "\ufffd") {
		for _, m := range escapes.FindAllStringSubmatchIndex(raw, -1) {
			if m[2] >= 0 {
				p.err = p.errorAt(start+m[2], fmt.Errorf("%s is half of a surrogate pair, and so is not a character", raw[m[2]:m[3]]))
				break
			}
		}
	}
	return s
}
