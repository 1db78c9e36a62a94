package keyfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/text"
)

// jsonStart does not match "[PAD]" or a lone brace, with which vocabularies start.
var jsonStart = regexp.MustCompile(`^\s*(\{\s*"|\[\s*["\[\d])`)

// readJSON returns the tokens of a vocabulary in the order of their ids, if data
// is JSON. A file that only starts as JSON does is text, unless it is named .json.
func readJSON(data []byte, path string, o format.Options) (tokens []string, isJSON bool, err error) {
	head, _ := io.ReadAll(io.LimitReader(text.Decode(bytes.NewReader(data)), 256))
	named := strings.EqualFold(filepath.Ext(path), ".json")
	if !jsonStart.Match(head) && (!named || !bytes.Contains(head, []byte(`":`))) {
		return nil, false, nil
	}
	if int64(len(data)) > o.MaxHeader {
		return nil, named, format.LimitError("the size of the JSON", uint64(len(data)), o.MaxHeader, "WithMaxHeaderSize")
	}
	content, _ := io.ReadAll(text.Decode(bytes.NewReader(data)))
	var root json.RawMessage
	if err := json.Unmarshal(content, &root); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			err = fmt.Errorf("line %d: %w", 1+bytes.Count(content[:max(syntax.Offset-1, 0)], []byte("\n")), err)
		}
		return nil, named, err
	}
	if !utf8.Valid(root) {
		return nil, true, errors.New("the JSON is not valid Unicode: save it as UTF-8")
	}
	v := vocabulary{}
	if err := v.addFile(root); err != nil {
		return nil, true, err
	}
	tokens, err = v.inOrder()
	return tokens, true, err
}

// A vocabulary holds the token of each id.
type vocabulary map[uint64]string

var errShape = errors.New(`the JSON is not a vocabulary: want {"token": id, ...}, {"id": "token", ...}, a list of tokens, or a tokenizer.json`)

func (v vocabulary) addFile(root json.RawMessage) error {
	var members map[string]json.RawMessage
	if json.Unmarshal(root, &members) != nil {
		return v.addList(root)
	}
	if !bytes.HasPrefix(members["model"], []byte("{")) { // in a vocab.json, "model" is a token
		return v.addMap(members)
	}
	var tokenizer struct {
		Model struct{ Vocab json.RawMessage }
		Added []struct {
			ID      uint64
			Content string
		} `json:"added_tokens"`
	}
	if json.Unmarshal(root, &tokenizer) != nil || tokenizer.Model.Vocab == nil {
		return errShape
	}
	var err error
	if members = nil; json.Unmarshal(tokenizer.Model.Vocab, &members) == nil {
		err = v.addMap(members)
	} else {
		err = v.addList(tokenizer.Model.Vocab)
	}
	// An added token whose id is another token's is a new one, and so follows
	// the vocabulary. Version 1.0 of the tokenizers library writes 0 for those.
	known := make(map[string]bool, len(v))
	for _, token := range v {
		known[token] = true
	}
	for _, added := range tokenizer.Added {
		if known[added.Content] {
			continue
		}
		for _, taken := v[added.ID]; taken; _, taken = v[added.ID] {
			added.ID = max(added.ID+1, uint64(len(v)))
		}
		v[added.ID], known[added.Content] = added.Content, true
	}
	return err
}

// addMap takes tokens with their ids, or ids with their tokens.
func (v vocabulary) addMap(members map[string]json.RawMessage) error {
	for _, name := range slices.Sorted(maps.Keys(members)) {
		value, token := members[name], name
		number := string(value)
		if value[0] == '"' && json.Unmarshal(value, &token) == nil {
			number = name
		}
		id, err := strconv.ParseUint(number, 10, 64)
		if err != nil {
			return fmt.Errorf("%.60q is %.30s: %w", name, value, errShape)
		}
		if other, taken := v[id]; taken {
			return fmt.Errorf("%.60q and %.60q both have id %d, and a row has one key", other, token, id)
		}
		v[id] = token
	}
	return nil
}

// addList takes tokens, whole numbers, or the [token, score] pairs of a Unigram model.
func (v vocabulary) addList(list json.RawMessage) error {
	var items []json.RawMessage
	if json.Unmarshal(list, &items) != nil {
		return errShape
	}
	for id, item := range items {
		var pair []json.RawMessage
		if item[0] == '[' && json.Unmarshal(item, &pair) == nil && len(pair) == 2 && pair[0][0] == '"' {
			item = pair[0]
		}
		token := string(item)
		if strings.Trim(token, "-0123456789") != "" && (item[0] != '"' || json.Unmarshal(item, &token) != nil) {
			return fmt.Errorf("item %d is %.30s: %w", id, item, errShape)
		}
		v[uint64(id)] = token
	}
	return nil
}

func (v vocabulary) inOrder() ([]string, error) {
	tokens := make([]string, len(v))
	for id := range tokens {
		var ok bool
		if tokens[id], ok = v[uint64(id)]; !ok {
			return nil, fmt.Errorf("no token has id %d, though later ids are in use: only the last rows can be without keys, so add a token for it", id)
		}
	}
	return tokens, nil
}
