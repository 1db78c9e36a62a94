package safetensors

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"
)

// Package json checks the syntax and undoes escapes, but objects are taken apart
// here. Decoding into a struct or a map would match names in any case, hide a
// name that repeats and take null for any value, so that a file could mean one
// thing to this reader and another to the format's own.

const jsonSpace = " \t\r\n"

// checkObject returns text without the space around it, if it is a JSON object.
// The other functions of this file take only parts of what it has passed.
func checkObject(what string, text []byte) ([]byte, error) {
	if !utf8.Valid(text) {
		return nil, fmt.Errorf("%s is not UTF-8", what)
	}
	if !json.Valid(text) {
		err := json.Unmarshal(text, new(struct{}))
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			line := 1 + bytes.Count(text[:max(syntax.Offset-1, 0)], []byte("\n"))
			err = fmt.Errorf("line %d, byte %d: %w", line, syntax.Offset, err)
		}
		return nil, fmt.Errorf("%s is not JSON: %w", what, err)
	}
	if text = bytes.Trim(text, jsonSpace); text[0] != '{' {
		return nil, fmt.Errorf("%s is not a JSON object", what)
	}
	return text, nil
}

// eachMember visits the members of an object in order, and refuses a name that repeats.
func eachMember(object []byte, visit func(name string, value []byte) error) error {
	seen := map[string]bool{}
	for rest := object[1:]; ; {
		if rest = bytes.TrimLeft(rest, jsonSpace+","); rest[0] == '}' {
			return nil
		}
		var quoted, value []byte
		quoted, rest = cutValue(rest)
		value, rest = cutValue(bytes.TrimLeft(rest, jsonSpace+":"))
		name, _ := unquote(quoted)
		if seen[name] {
			return fmt.Errorf("the name %.200q appears twice", name)
		}
		seen[name] = true
		if err := visit(name, value); err != nil {
			return err
		}
	}
}

// cutValue splits off the name or value that starts the rest of an object.
func cutValue(b []byte) (value, rest []byte) {
	if b[0] != '"' && b[0] != '{' && b[0] != '[' {
		end := bytes.IndexAny(b, jsonSpace+",}")
		return b[:end], b[end:]
	}
	for i, depth := 0, 0; ; i++ {
		switch b[i] {
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		case '"':
			for i++; b[i] != '"'; i++ {
				if b[i] == '\\' {
					i++
				}
			}
		}
		if depth == 0 {
			return b[:i+1], b[i+1:]
		}
	}
}

// unquote returns a copy of a value's text, if it is a string.
func unquote(value []byte) (string, bool) {
	if len(value) == 0 || value[0] != '"' {
		return "", false
	}
	if bytes.IndexByte(value, '\\') < 0 {
		return string(value[1 : len(value)-1]), true
	}
	var text string
	err := json.Unmarshal(value, &text)
	return text, err == nil
}
