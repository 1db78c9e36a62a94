package patch

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
)

// A Patch is a patch whose checksums have been checked. It is safe for concurrent use.
type Patch struct {
	m  manifest
	in frame.Input
	// edits has each part's chunk frames, and keyEdits each key set's keys frames, in order.
	edits    map[part][]edit
	keyEdits [][]frame.Ref
}

// An edit is the frame that makes a chunk.
type edit struct {
	chunk int64
	frame.Ref
}

// Open reads and checks the patch in the first size bytes of r. It keeps 40 bytes for each
// changed megabyte of the tensors, and reads r again when the patch is used.
func Open(ctx context.Context, r io.ReaderAt, size int64) (*Patch, error) {
	return open(ctx, frame.Input{Reader: r, Size: size})
}

// Parse is [Open] for a patch in memory, which is not copied and must not change.
func Parse(data []byte) (*Patch, error) {
	return open(context.Background(), frame.Input{Data: data, Size: int64(len(data))})
}

// Summary says what the patch changes. The result is the caller's.
func (p *Patch) Summary() *Summary { return p.m.summary() }

func open(ctx context.Context, in frame.Input) (*Patch, error) {
	p := &Patch{m: manifest{total: in.Size}, in: in, edits: map[part][]edit{}}
	if err := mmap.Guard(func() error { return p.parse(ctx) }); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *Patch) parse(ctx context.Context) error {
	s, err := frame.NewScanner(&p.in)
	if err != nil {
		return err
	}
	f, payload, err := s.Next()
	if err != nil {
		return err
	}
	if f.Kind != frame.IndexKind {
		return f.Malformed(errors.New("it is not the index"))
	}
	m := &p.m
	if err := m.decodeIndex(payload); errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("the patch's index: %w", err)
	} else if err != nil {
		return f.Malformed(err)
	}
	for _, part := range m.parts() {
		if err := p.parseChunks(ctx, s, part); err != nil {
			return err
		}
	}
	p.keyEdits = make([][]frame.Ref, len(m.keySets))
	for i, set := range m.keySets {
		err := readUntil(ctx, s, frame.Sums, &m.before.keys[i], &m.after.keys[i], func(f frame.Ref, _ []byte) error {
			if f.Kind != frame.Keys || set.count == 0 {
				return errMisplaced(f)
			}
			p.keyEdits[i] = append(p.keyEdits[i], f)
			m.sizes[set.first] += f.Size()
			return nil
		})
		if err != nil {
			return err
		}
	}
	err = readUntil(ctx, s, frame.End, (*sum)(&m.base), (*sum)(&m.result), func(f frame.Ref, _ []byte) error { return errMisplaced(f) })
	if err == nil && m.digest(m.after) != m.result {
		err = fmt.Errorf("%w: its index and sums do not give the digest of its result", ErrCorrupt)
	}
	return err
}

func errMisplaced(f frame.Ref) error {
	return fmt.Errorf("a frame of kind %d does not belong here", f.Kind)
}

// readUntil passes frames to take until one of the last kind, which has two sums.
func readUntil(ctx context.Context, s *frame.Scanner, last frame.Kind, before, after *sum, take func(frame.Ref, []byte) error) error {
	for ctx.Err() == nil {
		switch f, payload, err := s.Next(); {
		case err != nil:
			return err
		case f.Kind != last:
			if err := take(f, payload); err != nil {
				return f.Malformed(err)
			}
		case len(payload) != 2*len(before):
			return f.Malformed(errors.New("it does not hold two sums"))
		default:
			*before, *after = sum(payload), sum(payload[len(before):])
			return nil
		}
	}
	return context.Cause(ctx)
}

func (p *Patch) parseChunks(ctx context.Context, s *frame.Scanner, part part) error {
	m := &p.m
	size, oldSize := m.size(part), m.bases[part.tensor].Size()
	if part.nulls { // the index does not say whether the base has a bitmap, only how large it could be
		oldSize = 0
		if shape := m.bases[part.tensor].Shape; len(shape) > 0 {
			oldSize = bitmapSize(shape[0])
		}
	}
	var edits []edit
	grown := int64(0) // the chunks with a frame that reach past the old bytes
	err := readUntil(ctx, s, frame.Sums, m.before.of(part), m.after.of(part), func(f frame.Ref, payload []byte) error {
		if f.Kind != frame.Sparse && f.Kind != frame.Dense && f.Kind != frame.New {
			return errMisplaced(f)
		}
		i, err := chunk.Number(payload)
		if err == nil && (i >= chunks(size) || len(edits) > 0 && i <= edits[len(edits)-1].chunk) {
			err = fmt.Errorf("chunk %d is out of order, or past the last", i)
		}
		if i >= oldSize/chunk.Size {
			grown++
		}
		edits = append(edits, edit{i, f})
		m.sizes[part.tensor] += f.Size()
		return err
	})
	if err == nil && size > oldSize && grown != chunks(size)-oldSize/chunk.Size {
		err = fmt.Errorf("%w: it lacks the new bytes of tensor %.200q", ErrCorrupt, m.tensors[part.tensor].Name)
	}
	if len(edits) > 0 {
		p.edits[part] = edits
	}
	return err
}

// decode reads a chunk of a part. The result is valid while w's decoder and payload are.
func (p *Patch) decode(w *worker, part part, e edit) (*chunk.Chunk, error) {
	payload, err := p.in.Payload(e.Ref, &w.payload)
	if err != nil {
		return nil, err
	}
	return p.decodePayload(w, part, e, payload)
}

func (p *Patch) decodePayload(w *worker, part part, e edit, payload []byte) (*chunk.Chunk, error) {
	c, err := w.decoder.Decode(e.Kind, payload, chunkSize(p.m.size(part), e.chunk))
	if err != nil {
		return nil, e.Malformed(err)
	}
	return c, nil
}
