// Package selection resolves the tensors, slices and dtype that a request chooses from a
// catalogue, and reads the bytes of the result.
package selection

import (
	"context"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/glob"
	"github.com/tensorbop/tensorbop/internal/retype"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// Each glob costs a pass over the catalogue, so a request's globs are bounded.
const (
	maxGlobs    = 1024
	maxGlobSize = 1024
)

// Select returns the tensors that selections choose, in their order, converted
// to dtype as [retype.Model.Plan] has it, unless that is empty. No selection chooses
// everything. A tensor belongs to the first selection that chooses it, and those
// of one glob come in the order of their names, which every replica agrees on.
func Select(ctx context.Context, c *catalog.Set, selections []msg.Selection, dtype string, access catalog.Access) ([]Item, error) {
	s := selector{catalog: c, access: access, reader: &reader{ctx: ctx}, taken: map[*catalog.Entry]bool{}}
	var err error
	if s.dtype, err = floatDType(dtype); err != nil {
		return nil, err
	}
	if len(selections) == 0 {
		selections = []msg.Selection{{Match: wire.Some("*")}}
	}
	for i := range selections {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := s.choose(&selections[i]); err != nil {
			return nil, err
		}
	}
	return s.items, nil
}

func floatDType(name string) (tensor.DType, error) {
	if name == "" {
		return 0, nil
	}
	d, err := tensor.ParseDType(name)
	if err == nil {
		err = tensor.CheckConvert(d, tensor.F32)
	}
	return d, err
}

type selector struct {
	catalog *catalog.Set
	access  catalog.Access
	dtype   tensor.DType
	taken   map[*catalog.Entry]bool
	globs   int
	items   []Item
	reader  *reader
}

func (s *selector) choose(sel *msg.Selection) error {
	switch {
	case sel.Name.Set == sel.Match.Set:
		return fmt.Errorf("%w: a selection needs either a name or a glob", catalog.ErrRequest)
	case sel.Rank.Set && !sel.Ranks.Set, sel.Ranks.Set && (sel.Start.Set || sel.Stop.Set):
		return fmt.Errorf("%w: a slice is given either by start and stop, or by rank and ranks", catalog.ErrRequest)
	case sel.Match.Set:
		return s.matching(sel.Match.Value, sel)
	}
	e, err := s.catalog.Find(sel.Name.Value, s.access)
	if err != nil {
		return err
	}
	if s.taken[e] && isSlice(sel) {
		return fmt.Errorf("%w: a slice of tensor %q, which an earlier selection has chosen", catalog.ErrRequest, e.Name)
	}
	return s.take(e, sel)
}

func (s *selector) matching(pattern string, sel *msg.Selection) error {
	if s.globs++; s.globs > maxGlobs || len(pattern) > maxGlobSize {
		return fmt.Errorf("%w: more than %d globs, or one of more than %d bytes", store.ErrLimit, maxGlobs, maxGlobSize)
	}
	if err := glob.Check(pattern); err != nil {
		return fmt.Errorf("%w: %w", catalog.ErrRequest, err)
	}
	all := pattern == "*"
	found, before := false, len(s.items)
	for _, e := range s.catalog.Sorted() {
		if (all || glob.Match(pattern, e.Name)) && s.access.Allows(e.Name) {
			if err := s.take(e, sel); err != nil {
				return err
			}
			found = true
		}
	}
	switch {
	case !found && !all:
		return fmt.Errorf("%w: none matches %q", store.ErrNoTensor, pattern)
	case found && len(s.items) == before && isSlice(sel):
		return fmt.Errorf("%w: slices of the tensors that match %q, all of which an earlier selection has chosen", catalog.ErrRequest, pattern)
	}
	return nil
}

func (s *selector) take(e *catalog.Entry, sel *msg.Selection) error {
	if s.taken[e] {
		return nil
	}
	size := e.Info().Size()
	it := Item{
		Info: e.Info(), reader: s.reader,
		Entry: e, Runs: tensor.Runs{Length: size, Stride: size, Count: 1},
	}
	// Hidden tensors count too, so that a scale has one dtype for every caller.
	it.DType, it.unscaled = retype.Model(s.catalog.DTypeOf).Plan(e.Name, e.DType, s.dtype)
	it.KeptScale = s.dtype != 0 && it.DType != s.dtype && it.DType.IsFloat()
	var err error
	if isSlice(sel) {
		err = it.slice(sel)
	}
	if err == nil {
		_, err = it.DType.Size(it.Shape)
	}
	if err != nil {
		return fmt.Errorf("tensor %q: %w", e.Name, err)
	}
	s.items, s.taken[e] = append(s.items, it), true
	return nil
}

func isSlice(sel *msg.Selection) bool {
	return sel.Dim.Set || sel.Start.Set || sel.Stop.Set || sel.Ranks.Set
}

func (it *Item) slice(sel *msg.Selection) (err error) {
	if uint64(sel.Dim.Value) >= uint64(len(it.Shape)) {
		return fmt.Errorf("%w: shape %s has no dimension %d", tensor.ErrRange, it.Shape, sel.Dim.Value)
	}
	dim := int(sel.Dim.Value)
	start, stop := int64(min(sel.Start.Value, math.MaxInt64)), int64(min(sel.Stop.Or(uint64(it.Shape[dim])), math.MaxInt64))
	if sel.Ranks.Set {
		rank, ranks := int(min(sel.Rank.Value, math.MaxInt32)), int(min(sel.Ranks.Value, math.MaxInt32))
		if start, stop, err = tensor.Split(it.Shape[dim], rank, ranks); err != nil {
			return err
		}
	}
	if it.Runs, err = tensor.SliceRuns(it.Entry.DType, it.Shape, dim, start, stop); err != nil {
		return err
	}
	if it.Shape = it.Shape.With(dim, stop-start); dim == 0 {
		it.FirstRow = start
	}
	return nil
}

// Infos describes items. The shapes are the catalogue's.
func Infos(items []Item) []store.Info {
	infos := make([]store.Info, len(items))
	for i := range items {
		infos[i] = items[i].Info
	}
	return infos
}

// Unchanged returns an error if a file that holds one of items has been written to.
func Unchanged(items []Item) error {
	seen := map[*store.File]bool{nil: true}
	for i := range items {
		if f := items[i].Entry.File; !seen[f] {
			if err := f.Unchanged(); err != nil {
				return err
			}
			seen[f] = true
		}
	}
	return nil
}
