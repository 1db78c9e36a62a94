package tensorrpc

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/readplan"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/partial"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// LoadFile is [Client.Pull] for an open file, which is usually a remote one. It reads only
// the chosen tensors and slices, in many ranges at once, each straight into its place.
// [store.WithConcurrency] and [store.WithMaxOverread] tune that when f is opened.
//
// It takes the same options but for [WithVersion]. The model has no version, and outlives f.
func LoadFile(ctx context.Context, f *store.File, opts ...Option) (*Model, error) {
	config, err := newConfig("LoadFile", useChoice|useMaxSize|useArena|useDestination, opts)
	if err != nil {
		return nil, err
	}
	p, err := choose(ctx, f, config, config.memoryLimit())
	if err != nil {
		return nil, failed(err)
	}
	defer p.close()
	sink, err := p.allocate()
	if err != nil {
		return nil, failed(err)
	}
	defer sink.close()
	if err := p.fill(sink.model, new(partial.Set)); err != nil {
		return nil, failed(err)
	}
	return sink.model.index(), nil
}

// A filePull is the tensors that options have chosen from an open file.
type filePull struct {
	ctx     context.Context
	config  *config
	catalog *catalog.Set
	items   []selection.Item
	listing *Listing
}

// choose returns a filePull, which the caller closes. fallback is the default limit on size.
func choose(ctx context.Context, f *store.File, config *config, fallback int64) (p *filePull, err error) {
	p = &filePull{ctx: ctx, config: config}
	if p.catalog, err = catalog.New(ctx, catalog.Parts{Files: []*store.File{f}}); err != nil {
		return nil, err
	}
	if p.items, err = selection.Select(ctx, p.catalog, config.selections, config.dtype, nil); err == nil {
		p.listing = &Listing{Tensors: selection.Infos(p.items), Metadata: maps.Clone(p.catalog.Metadata)}
		for i, t := range p.listing.Tensors {
			p.listing.Tensors[i].Shape = slices.Clone(t.Shape)
			p.listing.firstRows = append(p.listing.firstRows, uint64(p.items[i].FirstRow))
		}
		err = config.checkSize(p.listing.Size(), fallback)
	}
	if err == nil && !config.nulls {
		err = refuseNulls(p.items)
	}
	if err != nil {
		p.close()
		return nil, err
	}
	config.warnUnconverted(p.listing)
	return p, nil
}

func (p *filePull) close() { p.catalog.Release() }

// allocate gives every tensor its memory. The caller closes the result.
func (p *filePull) allocate() (*memorySink, error) {
	sink, err := newMemorySink(p.listing, p.config)
	if err != nil {
		return nil, err
	}
	sink.received = p.listing.Size() // the file has these bytes, whereas a server may only announce them
	for i := range p.items {
		if _, err := sink.memoryOf(i); err != nil {
			sink.close()
			return nil, err
		}
	}
	return sink, nil
}

// fill reads into m what have lacks.
func (p *filePull) fill(m *Model, have *partial.Set) error {
	return p.read(have, readplan.Sink{
		Memory: func(s readplan.Span) []byte { return m.Tensors[s.Item].Data[s.Offset:][:s.Size] },
		Keep:   func(readplan.Span, []byte) error { return nil },
	})
}

// read gives sink the bytes that have lacks, and reports the progress and the warnings.
func (p *filePull) read(have *partial.Set, sink readplan.Sink) error {
	var spans []readplan.Span
	total := p.listing.Size()
	done, whole := total, make([]bool, len(p.items))
	for i, t := range p.listing.Tensors {
		_, unit := t.DType.Block()
		for start, end := range have.Gaps(i, t.Size(), int64(unit)) {
			spans = append(spans, readplan.Span{Item: i, Offset: start, Size: end - start})
			done, whole[i] = done-(end-start), end-start == t.Size()
		}
	}
	if p.config.report(done, total); p.config.progress != nil {
		var mu sync.Mutex
		keep := sink.Keep
		sink.Keep = func(s readplan.Span, data []byte) error {
			if err := keep(s, data); err != nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			done += s.Size
			p.config.report(done, total)
			return nil
		}
	}
	plan := selection.NewPlan(p.items, p.config.watchesConversion())
	err := plan.Run(p.ctx, spans, sink)
	for i := 0; err == nil && i < len(p.items); i++ {
		var flags selection.Flags
		if flags, err = plan.Flags(i, whole[i]); flags != 0 {
			p.config.warnConverted(p.listing.Tensors[i], flags)
		}
	}
	return preferChange(err, func() error { return selection.Unchanged(p.items) })
}
