package keyindex

import "github.com/tensorbop/tensorbop/internal/cast"

// A Run yields the keys of consecutive rows from one view of the column, which for a
// source that does not lend is one read.
type Run struct {
	index *Index
	rest  []byte
}

// Run returns the keys of count rows from first on, all of which must have keys.
func (x *Index) Run(first, count uint64) (Run, error) {
	if count == 0 {
		return Run{index: x}, nil
	}
	start, err := x.offset(first)
	end := uint64(x.Column.Size)
	if err == nil && first+count < x.Count {
		end, err = x.offset(first + count)
	}
	if err != nil {
		return Run{}, err
	}
	if start > end || end > uint64(x.Column.Size) || (end-start)/count > uint64(String.encodedSize(MaxKeySize)) {
		return Run{}, damaged(&x.Column, "a key lies outside the column")
	}
	rest, err := x.Column.View(int64(start), int64(end-start))
	return Run{x, rest}, err
}

// Next returns the next key, as [Index.Key] does.
func (r *Run) Next() (string, error) {
	kind := r.index.Kind
	start, size := 0, kind.Width()
	if kind == String && len(r.rest) >= lengthSize {
		start, size = lengthSize, int(min(le.Uint32(r.rest), MaxKeySize+1))
	}
	if size > MaxKeySize || kind.encodedSize(size) > len(r.rest) {
		return "", damaged(&r.index.Column, "a key is too long")
	}
	key := r.rest[start : start+size]
	r.rest = r.rest[kind.encodedSize(size):]
	return cast.String(key), nil
}
