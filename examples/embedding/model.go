package main

import (
	"crypto/sha256"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"unicode"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// A model embeds a text as the mean of its words' vectors, scaled to length one.
type model struct {
	width int
	// vector returns a word's vector, or zeros. It may put it in room.
	vector func(room []float32, word string) ([]float32, error)
}

// generatedModel gives each word a random vector of its own. It knows nothing of
// meaning: texts come out similar as far as they share words.
func generatedModel() *model {
	return &model{256, func(room []float32, word string) ([]float32, error) {
		random := rand.New(rand.NewChaCha8(sha256.Sum256([]byte(word))))
		for i := range room {
			room[i] = float32(random.NormFloat64())
		}
		return room, nil
	}}
}

// fileModel looks words up in the file's first table with string keys, such as
// GloVe's or fastText's vectors. It is valid until the file is closed.
func fileModel(f *store.File) (*model, error) {
	for _, info := range f.Tensors() {
		if info.Keys != store.StringKeys || len(info.Shape) != 2 || !info.DType.IsFloat() {
			continue
		}
		table, err := f.Table(info.Name)
		if err != nil {
			return nil, err
		}
		return &model{int(info.Shape[1]), func(room []float32, word string) ([]float32, error) {
			row, err := tensor.New(word, info.Shape[1:], room)
			if err == nil {
				err = store.GatherKeys(table, row.Data, tensor.F32, []string{word}, make([]bool, 1))
			}
			if err != nil {
				return nil, err
			}
			return tensor.View[float32](row)
		}}, nil
	}
	return nil, fmt.Errorf("none of the %d tensors is a table of floats with words as keys", len(f.Tensors()))
}

// embed writes the vector of text to dst. A text with no known word gets zeros.
func (m *model) embed(dst []wire.BFloat16, text string) error {
	sum, room := make([]float32, m.width), make([]float32, m.width)
	isGap := func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }
	for word := range strings.FieldsFuncSeq(strings.ToLower(text), isGap) {
		vector, err := m.vector(room, word)
		if err != nil {
			return err
		}
		for i, x := range vector {
			sum[i] += x
		}
	}
	var squares float64
	for _, x := range sum {
		squares += float64(x) * float64(x)
	}
	length := max(math.Sqrt(squares), math.SmallestNonzeroFloat64)
	for i, x := range sum {
		dst[i] = wire.NewBFloat16(float32(float64(x) / length))
	}
	return nil
}
