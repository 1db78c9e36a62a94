package wire

import "github.com/tensorbop/tensorbop/internal/cast"

// Number is the element of a numeric array.
type Number interface {
	~int8 | ~uint8 | ~int16 | ~uint16 | ~int32 | ~uint32 | ~int64 | ~uint64 | ~float32 | ~float64
}

// Matrix is equally long rows at a fixed distance from each other: the vectors
// of a batch of embeddings, where they lie in an encoded record. Generated
// methods named after such a field and "Matrix" return one.
type Matrix[T Number] struct {
	// Data runs from the first element of the first row to the last of the last.
	// It is a view of the encoded record, and lives as long.
	Data       []byte
	Rows, Cols int
	// Stride is the distance between the starts of two rows, in bytes.
	Stride int
}

// Row returns a view of row i, which lives as long as Data. It panics if there
// is no such row.
func (m Matrix[T]) Row(i int) []T {
	if uint(i) >= uint(m.Rows) {
		panic("wire: matrix row out of range")
	}
	return cast.Slice[T](m.Data[i*m.Stride:][:m.Cols*cast.SizeOf[T]()])
}
