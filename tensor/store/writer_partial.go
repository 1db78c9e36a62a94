package store

import (
	"cmp"
	"os"
	"slices"
	"strconv"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/storeseam"
)

// partialFiles are the files of a writer that may continue an earlier one's work.
type partialFiles struct {
	*storeseam.Partial
	files []*os.File
	ends  []int64 // as if they lay end to end
}

// create starts the next file.
func (p *partialFiles) create(path string) (*atomicfile.File, error) {
	f, err := atomicfile.Reopen(path, p.Prefix+strconv.Itoa(len(p.files)))
	if err == nil {
		p.files = append(p.files, f.File)
	}
	return f, err
}

// takeUp clears all that w will not write and is no tensor's, since nothing vouches for
// it, and fills in the seam.
func (p *partialFiles) takeUp(w *Writer) (err error) {
	var end int64
	for _, shard := range w.shards { // which have no padding
		end += shard.Size
		p.ends, err = append(p.ends, end), cmp.Or(err, p.files[len(p.ends)].Truncate(shard.Size))
	}
	if w.shards == nil {
		end, err = clearPadding(p.files[0], w.tensors)
		p.ends = []int64{end}
	}
	p.ReadAt = func(tensor int, b []byte, offset int64) error {
		offset += w.tensors[tensor].offset
		i, _ := slices.BinarySearch(p.ends, offset+1)
		if i > 0 {
			offset -= p.ends[i-1]
		}
		_, err := p.files[i].ReadAt(b, offset)
		return err
	}
	p.Adopt = func(tensor int, offset, size int64) { w.tensors[tensor].written.Add(offset, offset+size) }
	return err
}

// clearPadding zeroes the bytes before each tensor, and ends the file after the last.
func clearPadding(f *os.File, tensors []*TensorWriter) (end int64, err error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	zeros := make([]byte, 64<<10)
	for _, t := range slices.SortedFunc(slices.Values(tensors), func(a, b *TensorWriter) int { return cmp.Compare(a.offset, b.offset) }) {
		if t.declared.Size == 0 {
			continue
		}
		for stop := min(t.offset, info.Size()); end < stop; end += int64(len(zeros)) {
			if _, err := f.WriteAt(zeros[:min(stop-end, int64(len(zeros)))], end); err != nil {
				return 0, err
			}
		}
		end = t.offset + t.declared.Size
	}
	return end, f.Truncate(end)
}
