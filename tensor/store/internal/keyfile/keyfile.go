// Package keyfile reads the files that give keys to a tensor's rows: text with a
// key on each line, a vocabulary in JSON, and an npy array of ids or strings.
package keyfile

import (
	"iter"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/npy"
	"github.com/tensorbop/tensorbop/tensor/store/internal/text"
)

// A List is the keys of a file, as text and in row order.
type List struct {
	Count int64
	// Keys reads the file's bytes again. An error comes last.
	Keys iter.Seq2[string, error]
	// Unit and First say where a key is, for errors: row 0 has "line 1", say.
	Unit  string
	First int64
	// Warnings tell of what was left out.
	Warnings []string
}

// Read tells the kind of a key file by its content, and counts its keys. Rows is
// the number of rows that need keys, and padded allows fewer keys than that: they
// decide whether a first line is a title.
func Read(data []byte, path string, rows int64, padded bool, o format.Options) (*List, error) {
	if npy.Detect(data) {
		count, keys, err := npy.ReadKeys(data, o)
		return &List{Count: count, Keys: keys, Unit: "element"}, err
	}
	if tokens, isJSON, err := readJSON(data, path, o); isJSON {
		return &List{Count: int64(len(tokens)), Unit: "id", Keys: func(yield func(string, error) bool) {
			for _, token := range tokens {
				if !yield(token, nil) {
					return
				}
			}
		}}, err
	}
	column, err := text.ReadKeyColumn(data, path, rows, padded)
	if err != nil {
		return nil, err
	}
	return &List{Count: column.Count, Keys: column.Keys, Unit: "line", First: column.FirstLine, Warnings: column.Warnings}, nil
}
