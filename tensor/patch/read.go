package patch

import (
	"context"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A summer hashes a part whose chunks are read concurrently.
type summer struct {
	line
	hash xxh3.Hasher
	left int64
	sum  *sum
}

// newSummer returns a summer that sets a sum once it has had size bytes.
func newSummer(sum *sum, size int64) *summer {
	if size == 0 {
		*sum = emptySum
	}
	return &summer{left: size, sum: sum}
}

func (s *summer) add(ctx context.Context, t turn, data []byte) error {
	return t.do(ctx, func() error {
		_, _ = s.hash.Write(data) // never fails
		if s.left -= int64(len(data)); s.left == 0 && len(data) > 0 {
			*s.sum = s.hash.Sum128().Bytes()
		}
		return nil
	})
}

// A sink says what a scan does with the chunks. Both functions may be nil.
type sink struct {
	checked bool // see worker
	// memory returns where a part is to be put.
	memory func(p part) []byte
	take   func(p part, offset int64, data []byte) error
}

// scan reads parts on all cores, and sets their sums.
func (s *Source) scan(ctx context.Context, parts []part, sums *sums, to sink) error {
	return run(ctx, workersFor(s), func(yield func(job) bool) {
		for _, p := range parts {
			size := s.size(p)
			hash := newSummer(sums.of(p), size)
			for i := range chunks(size) {
				hashTurn := hash.join()
				if !yield(func(ctx context.Context, w *worker) error {
					data, err := s.deliver(ctx, w, p, i, to)
					if err != nil {
						return err
					}
					return hash.add(ctx, hashTurn, data)
				}) {
					return
				}
			}
		}
	})
}

// deliver reads chunk i of a part into a sink, and returns it.
func (s *Source) deliver(ctx context.Context, w *worker, p part, i int64, to sink) ([]byte, error) {
	offset, size := i*chunk.Size, chunkSize(s.size(p), i)
	var buffer []byte
	if w.checked = to.checked; to.memory != nil {
		buffer = to.memory(p)[offset:][:size]
	} else {
		buffer = sized(&w.result, size)
	}
	data, err := s.content.read(ctx, w, p, offset, buffer)
	switch {
	case err != nil:
		return nil, err
	case to.memory != nil:
		return fill(buffer, data), nil
	case to.take != nil:
		return data, to.take(p, offset, data)
	}
	return data, nil
}

// finish reads whatever has no sum yet, and returns the digest. That checks all that
// has been read, unless nothing else knows the digest.
func (s *Source) finish(ctx context.Context, sums *sums) (store.Digest, error) {
	rest := slices.DeleteFunc(s.parts(), func(p part) bool { return *sums.of(p) != sum{} })
	err := s.scan(ctx, rest, sums, sink{})
	for set := range s.keySets {
		if err == nil && sums.keys[set] == (sum{}) {
			sums.keys[set], err = s.keyCursor(ctx, set).finish()
		}
	}
	if err == nil {
		err = s.content.unchanged()
	}
	if err != nil {
		return store.Digest{}, err
	}
	digest := s.digest(sums)
	if s.stated == nil {
		s.scanned.Store(&digest)
		return digest, nil
	}
	stated, err := s.stated()
	if err == nil && stated != digest {
		err = s.content.blame(ctx)
	}
	return digest, err
}

// Write writes the source to a file, as [store.Create] does with the source's metadata
// and then opts. The file appears only if what was read has the source's digest.
func (s *Source) Write(ctx context.Context, path string, opts ...store.Option) error {
	if s.err != nil {
		return s.err
	}
	w, err := store.Create(path, s.infos(), append([]store.Option{store.WithMetadata(s.metadata)}, opts...)...)
	if err != nil {
		return err
	}
	defer w.Abort()
	writers := make([]*store.TensorWriter, len(s.tensors))
	for i, t := range s.tensors {
		if writers[i], err = w.Tensor(t.Name); err != nil {
			return err
		}
		if t.keySet >= 0 && s.keySets[t.keySet].count < t.Shape[0] {
			writers[i].AllowPadding()
		}
	}
	sums := newSums(&s.layout)
	err = s.scan(ctx, s.parts(), sums, sink{take: func(p part, offset int64, data []byte) error {
		t := writers[p.tensor]
		if p.nulls {
			t = t.Nulls()
		}
		_, err := t.WriteAt(data, offset)
		return err
	}})
	for i, set := range s.keySets {
		if err == nil {
			sums.keys[i], err = writeKeys(writers[set.first], s.keyCursor(ctx, i))
		}
	}
	if err == nil {
		_, err = s.finish(ctx, sums)
	}
	if err != nil {
		return err
	}
	return w.Commit()
}

// ReadInto fills the Data of each of dst from the source's tensor of the same name,
// dtype and shape, on all cores. It checks a patch's result against the patch's sums,
// and a file against its checksums. A tensor with nulls is refused.
//
// The memory must not be the source's own: for that, use [Patch.Apply]. After an error
// its content is undefined.
func (s *Source) ReadInto(ctx context.Context, dst []tensor.Tensor) error {
	parts, data := make([]part, len(dst)), make(map[part][]byte, len(dst))
	for i, t := range dst {
		p, err := s.dataOf(t.Name)
		if err != nil {
			return err
		}
		if err := t.Validate(); err != nil {
			return err
		}
		if e := s.tensors[p.tensor]; e.DType != t.DType || !slices.Equal(e.Shape, t.Shape) {
			return fmt.Errorf("patch: %w: tensor %q is %v%v, not %v%v", tensor.ErrShape, t.Name, e.DType, e.Shape, t.DType, t.Shape)
		}
		if _, twice := data[p]; twice {
			return fmt.Errorf("patch: the tensor name %q appears twice", t.Name)
		}
		parts[i], data[p] = p, t.Data
	}
	sums := newSums(&s.layout)
	if err := s.scan(ctx, parts, sums, sink{checked: s.sums == nil, memory: func(p part) []byte { return data[p] }}); err != nil {
		return err
	}
	if err := s.content.unchanged(); err != nil {
		return err
	}
	if s.sums != nil && slices.ContainsFunc(parts, func(p part) bool { return *sums.of(p) != *s.sums.of(p) }) {
		return s.content.blame(ctx)
	}
	return nil
}

// ReadAt fills p from an offset in a tensor's bytes. It checks the checksums of the
// files and patches that it reads, but no sum of the whole tensor. A tensor with nulls
// is refused.
func (s *Source) ReadAt(ctx context.Context, name string, p []byte, offset int64) error {
	data, err := s.dataOf(name)
	if err != nil {
		return err
	}
	size := s.size(data)
	if offset < 0 || int64(len(p)) > size-offset {
		return fmt.Errorf("patch: %w: %d bytes at offset %d of %q, which has %d", tensor.ErrRange, len(p), offset, name, size)
	}
	w := &worker{checked: true}
	return mmap.Guard(func() error {
		for len(p) > 0 && ctx.Err() == nil {
			i, skip := offset/chunk.Size, offset%chunk.Size
			whole, err := s.content.read(ctx, w, data, offset-skip, sized(&w.result, chunkSize(size, i)))
			if err != nil {
				return err
			}
			n := copy(p, whole[skip:])
			p, offset = p[n:], offset+int64(n)
		}
		return ctx.Err()
	})
}

func (s *Source) dataOf(name string) (part, error) {
	i, ok := s.byName[name]
	switch {
	case s.err != nil:
		return part{}, s.err
	case !ok:
		return part{}, fmt.Errorf("patch: %w: %q", store.ErrNoTensor, name)
	case s.tensors[i].Nulls:
		return part{}, fmt.Errorf("patch: %w: tensor %q has nulls, which its bytes alone would lose: write it to a file", store.ErrNull, name)
	}
	return part{tensor: i}, nil
}
