package patch

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// On returns the result of the patch on a base, which is not changed. A nil base has no
// tensors. If the base has another digest than the patch names, the error matches [ErrBase].
//
// The result is computed as it is read, so it needs the base and the patch until then.
// It can be the base of the next patch: a chain of patches needs no temporary file.
func (p *Patch) On(ctx context.Context, base *Source) (*Source, error) {
	if base == nil {
		base = Memory(nil, nil)
	}
	digest, err := base.Digest(ctx)
	if err == nil {
		err = p.checkBase(digest)
	}
	if err != nil {
		return nil, err
	}
	for i, name := range p.m.keyBases {
		if name == nil {
			continue
		}
		if j, ok := base.byName[*name]; !ok || base.tensors[j].Keys != p.m.keySets[i].kind {
			return nil, fmt.Errorf("%w: its base has no %v keys in tensor %.200q", ErrCorrupt, p.m.keySets[i].kind, *name)
		}
	}
	for i, t := range p.m.tensors {
		var old store.Info
		if j, ok := base.byName[t.Name]; ok {
			old = base.tensors[j].Info
		}
		if want := p.m.bases[i]; old.DType != want.DType || !slices.Equal(old.Shape, want.Shape) {
			return nil, fmt.Errorf("%w: it describes tensor %.200q of its base wrongly", ErrCorrupt, t.Name)
		}
	}
	return &Source{
		layout: p.m.layout, content: &patched{p, base}, remote: base.remote, sums: p.m.after,
		stated: func() (store.Digest, error) { return p.m.result, nil },
	}, nil
}

func (p *Patch) checkBase(digest store.Digest) error {
	switch digest {
	case p.m.base:
		return nil
	case p.m.result:
		return fmt.Errorf("%w: it has been applied already (the digest is %v, and the patch's base %v)", ErrBase, digest, p.m.base)
	}
	return fmt.Errorf("%w: the digest is %v, and the patch was made from %v", ErrBase, digest, p.m.base)
}

// patched is the content of a patch's result. It is read in whole chunks, or in their starts.
type patched struct {
	patch *Patch
	base  *Source
}

func (c *patched) read(ctx context.Context, w *worker, p part, offset int64, buffer []byte) (data []byte, err error) {
	i, edits := offset/chunk.Size, c.patch.edits[p]
	at, edited := slices.BinarySearchFunc(edits, i, func(e edit, i int64) int { return cmp.Compare(e.chunk, i) })
	if old, ok := c.base.find(&c.patch.m.layout, p); ok && (!edited || edits[at].Kind != frame.New) {
		if n := min(len(buffer), chunkSize(c.base.size(old), i)); n > 0 {
			if data, err = c.base.content.read(ctx, w, old, offset, buffer[:n]); err != nil {
				return nil, err
			}
		}
	}
	if !edited && len(data) == len(buffer) {
		return data, nil
	}
	if fill(buffer, data); !edited {
		return buffer, nil
	}
	change, err := c.patch.decode(w, p, edits[at])
	if err != nil {
		return nil, err
	}
	if ragged := len(buffer) % change.Width; ragged != 0 { // a later patch cut an element in two
		whole := make([]byte, len(buffer)-ragged+change.Width)
		if whole, err = c.read(ctx, w, p, offset, whole); err != nil {
			return nil, err
		}
		return whole[:len(buffer)], nil
	}
	change.Apply(buffer, 0)
	return buffer, nil
}

func (c *patched) keys(ctx context.Context, set int) keyReader {
	p := c.patch
	e := &keyEdits{in: &p.in, set: p.m.keySets[set], frames: p.keyEdits[set]}
	if name := p.m.keyBases[set]; name != nil {
		old := c.base.tensors[c.base.byName[*name]].keySet
		e.old, e.oldLeft = c.base.content.keys(ctx, old), c.base.keySets[old].count
	}
	return e.next
}

func (c *patched) unchanged() error { return c.base.content.unchanged() }

// blame reads the base again, to tell a base that is not what it was from a faulty patch.
func (c *patched) blame(ctx context.Context) error {
	digest, err := c.base.finish(ctx, newSums(&c.base.layout))
	if err != nil {
		return err
	}
	return cmp.Or(c.patch.checkBase(digest), fmt.Errorf("%w: its result does not have the digest that it names", ErrCorrupt))
}
