package tensorrpc

import (
	"context"
	"math"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/direct"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// StreamFile is [Client.Stream] for an open file, so that one loader serves for
// both. It takes [WithDirectIO], and the same options but for [WithVersion]. The
// stream holds a reference to f, checks a .tbop's checksums on the way, and has no
// version.
//
// A remote file is read ahead, in many ranges at once and within [store.WithReadAhead].
// The ranges land in the ring's slots as far as it has free ones, and are otherwise copied
// there in their turn. So such a stream holds slots until it ends, and needs a ring of its own.
func StreamFile(ctx context.Context, f *store.File, opts ...Option) (*Stream, error) {
	config, err := newConfig("StreamFile", useChoice|useMaxSize|useArena|useRing, opts)
	if err != nil {
		return nil, err
	}
	p, err := choose(ctx, f, config, math.MaxInt64)
	if err != nil {
		return nil, failed(err)
	}
	source := &fileSource{filePull: p}
	source.fetch = source.fetchDirect
	s := &Stream{ctx: ctx, config: config, listing: p.listing, source: source}
	if s.layout, err = shard.New(s.listing.Tensors, config.shardLimit()); err != nil {
		return nil, s.end(failed(err))
	}
	if config.report(0, s.layout.Bytes); s.layout.Count > 0 && selection.Remote(p.items) {
		s.startReadAhead(selection.NewPlan(p.items, config.watchesConversion()))
	}
	return s, nil
}

// A fileSource reads a file's mapping, or the disk under it.
type fileSource struct {
	*filePull

	disk   direct.Reader
	fetch  selection.Fetch // s.fetchDirect, bound once
	start  int64           // of the current tensor in its file
	unit   int64           // the size of its elements, if they are converted
	warned bool
}

func (s *fileSource) read(_ int64, span shard.Span, dst []byte) error {
	if err := s.ctx.Err(); err != nil {
		return err
	}
	it := &s.items[span.Tensor]
	var flags selection.Flags
	err := mmap.Guard(func() (err error) {
		if err := it.Check(span.Offset, int64(len(dst))); err != nil {
			return err
		}
		if s.config.direct && s.useDisk(it) {
			flags, err = s.readDirect(it, span.Offset, dst)
		} else {
			flags, err = it.Fill(dst, span.Offset, nil, s.config.watchesConversion())
		}
		if err != nil || !s.config.watchesConversion() {
			return err
		}
		final, err := it.FinalFlags(dst, span.Offset)
		flags |= final
		return err
	})
	if err != nil {
		return preferChange(err, s.finish)
	}
	if flags != 0 {
		s.config.warnConverted(it.Info, flags)
	}
	return nil
}

// useDisk reports whether it can be read directly, and prepares for that.
func (s *fileSource) useDisk(it *selection.Item) bool {
	file, start, ok := it.Entry.Table.Location()
	if !ok || !s.disk.Use(file) {
		if !s.warned {
			s.config.warnf("%s: direct I/O is not possible here, so the page cache is used", it.Entry.File.Name())
		}
		s.warned = true
		return false
	}
	if s.start, s.unit = start, 1; it.Converted() {
		_, size := it.Entry.DType.Block()
		s.unit = int64(size)
	}
	return true
}

// readDirect has the disk fill as much of dst as alignment allows, and copies the rest.
func (s *fileSource) readDirect(it *selection.Item, offset int64, dst []byte) (flags selection.Flags, err error) {
	var n int
	if at, ok := it.Contiguous(offset, int64(len(dst))); ok {
		if n, err = s.disk.ReadAligned(dst, s.start+at); err != nil {
			return 0, err
		}
	}
	return it.Fill(dst[n:], offset+int64(n), s.fetch, s.config.watchesConversion())
}

func (s *fileSource) fetchDirect(offset, size int64) ([]byte, error) {
	return s.disk.Fetch(s.start+offset, size, s.unit)
}

func (s *fileSource) finish() error { return selection.Unchanged(s.items) }

func (s *fileSource) close() {
	s.disk.Close()
	s.filePull.close()
}
