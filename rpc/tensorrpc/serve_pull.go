package tensorrpc

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/wire"
)

func (h handlers) List(ctx context.Context, req *msg.ListRequest) (listing *msg.Listing, err error) {
	err = h.with(func(c *catalog.Set) error {
		items, err := selection.Select(ctx, c, req.Tensors, req.Dtype.Value, h.access(ctx))
		if err != nil {
			return err
		}
		if len(req.Tensors) == 0 {
			slices.SortFunc(items, func(a, b selection.Item) int { return a.Entry.Index - b.Entry.Index })
		}
		var version string
		if req.Version.Value {
			if version, err = c.ServedVersion(ctx); err != nil {
				return err
			}
		}
		if listing = encodeListing(items, c.Metadata, version); req.Checksums.Value {
			return addListingChecksum(listing, req)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return listing, nil
}

func addListingChecksum(l *msg.Listing, req *msg.ListRequest) error {
	asked, err := choiceChecksum(req.Tensors, req.Dtype)
	if err == nil {
		l.Checksum.Set = true
		l.Checksum.Value, err = checksumOf(l, afterTaggedChecksum, asked)
	}
	return err
}

// checkVersion returns the catalogue's version, which must be want if that is given.
func checkVersion(ctx context.Context, c *catalog.Set, want string, local bool) (version string, err error) {
	switch {
	case want == "" && local || catalog.IsLocal(want):
		version = c.LocalVersion
	case want == "" || catalog.IsOrigin(want):
		version, err = c.ServedVersion(ctx)
	default: // a replica or an earlier pull may know remote files by their digest
		version, err = c.Version(ctx)
	}
	if err != nil {
		return "", err
	}
	if want != "" && want != version {
		return "", rpc.Errorf(rpc.FailedPrecondition, "the catalogue has changed: its version is %s, not %.80s", version, want)
	}
	return version, nil
}

func (h handlers) Pull(ctx context.Context, req *msg.PullRequest, stream *rpc.ServerStream[msg.PullResponse]) error {
	return h.with(func(c *catalog.Set) error {
		items, err := selection.Select(ctx, c, req.Tensors, req.Dtype.Value, h.access(ctx))
		if err == nil {
			err = selection.Unchanged(items)
		}
		if err == nil && !req.Nulls.Value {
			err = refuseNulls(items)
		}
		if err != nil {
			return err
		}
		s := &sender{stream: stream, items: items, checksums: req.Checksums.Value, warnings: req.Overflows.Value}
		err = s.prepare(ctx, c, req)
		if err == nil {
			defer h.pulls.Add(-1)
			cursor := rpc.CallFrom(ctx).Cursor()
			s.offerSplit(req, cursor, 2*int(h.pulls.Add(1)) <= runtime.GOMAXPROCS(0) && h.splits)
			s.allowSendfile(ctx, c, req, cursor)
			err = s.send(ctx, c, cursor, cmp.Or(s.lastFrame, req.LastFrame).Or(1<<62))
		}
		return preferChange(err, func() error { return selection.Unchanged(items) })
	})
}

// A sender is the server's side of one Pull.
type sender struct {
	stream    *rpc.ServerStream[msg.PullResponse]
	items     []selection.Item
	checksums bool
	warnings  bool // the client wants the shards' flags

	version string
	header  msg.PullResponseHeader
	layout  *shard.Layout
	tag     uint64

	lastFrame wire.Opt[uint64] // set if the pull is split
	instance  wire.Opt[string] // set if the client is to confirm shards
	files     seam.FileSender  // nil unless shards may leave by sendfile

	ahead     *selection.Shards // nil unless a file is remote
	frame     msg.PullResponse
	shard     msg.PullResponseShard
	scratch   *[]byte // for shards that are converted or pieced together
	unchecked int     // bytes sent since a file was last found unchanged
}

func (s *sender) prepare(ctx context.Context, c *catalog.Set, req *msg.PullRequest) (err error) {
	s.header.ShardSize = min(cmp.Or(req.ShardSize.Value, shard.DefaultSize), shard.MaxSize)
	if s.layout, err = shard.New(selection.Infos(s.items), int(s.header.ShardSize)); err != nil {
		return fmt.Errorf("%w: %w", catalog.ErrRequest, err)
	}
	if s.header.RequestChecksum, err = choiceChecksum(req.Tensors, req.Dtype); err != nil {
		return err
	}
	if s.version, err = checkVersion(ctx, c, req.Version.Value, req.LocalVersion.Value); err != nil {
		return err
	}
	// The tag covers all that decides which bytes a frame's number stands for.
	s.tag = xxh3.HashStringSeed(s.version, s.header.RequestChecksum^uint64(s.header.ShardSize))
	for i := range s.items {
		s.tag = xxh3.HashStringSeed(s.items[i].Name, s.tag)
		if s.items[i].KeptScale { // an older server converts it, so their streams must not be joined
			s.tag = xxh3.HashStringSeed(s.items[i].DType.String(), s.tag)
		}
	}
	return nil
}

// send sends the frames after cursor, up to the one numbered last.
func (s *sender) send(ctx context.Context, c *catalog.Set, cursor, last uint64) error {
	sent, frames := shard.Frames(cursor), s.layout.Count+1
	if cursor != 0 && shard.Tag(cursor) != shard.Tag(s.tag) {
		return rpc.Errorf(rpc.FailedPrecondition,
			"cursor %d is from another request, or the catalogue has changed: its version is now %s", cursor, s.version)
	}
	if sent > frames {
		return rpc.Errorf(rpc.OutOfRange, "cursor %d is past the stream's %d frames", cursor, frames)
	}
	frames = int64(min(uint64(frames), last))
	if sent == 0 && frames > 0 {
		if err := s.sendHeader(c); err != nil {
			return err
		}
		sent++
	}
	defer func() { putBuffer(s.scratch) }()
	if sent < frames && selection.Remote(s.items) {
		s.ahead = selection.NewPlan(s.items, s.warnings).Shards(ctx, s.layout, sent-1, frames-1, nil)
		defer s.ahead.Close()
	}
	s.frame.Branch = &s.shard
	return mmap.Guard(func() error {
		for ; sent < frames; sent++ {
			if err := s.load(s.layout.At(sent - 1)); err != nil {
				return err
			}
			if err := s.stream.SendWithCursor(&s.frame, shard.Cursor(s.tag, sent+1)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *sender) sendHeader(c *catalog.Set) (err error) {
	s.header.Listing = *encodeListing(s.items, c.Metadata, s.version)
	s.header.Listing.LastFrame, s.header.Listing.Instance = s.lastFrame, s.instance
	if s.header.Checksum, err = checksumOf(&s.header.PullHeader, afterChecksum, 0); err != nil {
		return err
	}
	return s.stream.SendWithCursor(&msg.PullResponse{Branch: &s.header}, shard.Cursor(s.tag, 1))
}

// load makes s.shard the shard at span, as a view of the source if it can.
func (s *sender) load(span shard.Span) error {
	if s.ahead != nil {
		return s.loadRemote(span)
	}
	it, size := &s.items[span.Tensor], int64(span.Size)
	if err := it.Check(span.Offset, size); err != nil {
		return err
	}
	s.shard.Shard = msg.Shard{Tensor: uint32(span.Tensor), Offset: uint64(span.Offset)}
	at, contiguous := it.Contiguous(span.Offset, size)
	if contiguous = contiguous && it.Entry.Lent; contiguous {
		s.shard.Data = it.Entry.Data[at : at+size]
	} else {
		if s.scratch == nil {
			s.scratch = getBuffer(s.layout.Largest)
		}
		s.shard.Data = (*s.scratch)[:size]
		flags, err := it.Fill(s.shard.Data, span.Offset, nil, s.warnings)
		if err != nil {
			return err
		}
		s.shard.Flags = uint8(flags)
	}
	if s.warnings {
		flags, err := it.FinalFlags(s.shard.Data, span.Offset)
		if err != nil {
			return err
		}
		s.shard.Flags |= uint8(flags)
	}
	if s.files != nil {
		s.files.SetSource(seam.FileRange{})
		if contiguous && size >= minSendfile && it.Entry.Table != nil {
			return s.fromFile(it.Entry, at)
		}
	}
	return s.seal(span)
}

// loadRemote is load for shards that are read ahead.
func (s *sender) loadRemote(span shard.Span) error {
	data, flags, err := s.ahead.Next(span)
	if err != nil {
		return err
	}
	s.shard.Shard = msg.Shard{Tensor: uint32(span.Tensor), Offset: uint64(span.Offset), Data: data, Flags: uint8(flags)}
	return s.seal(span)
}

// seal gives s.shard its checksum, and from time to time checks that its file is unchanged.
func (s *sender) seal(span shard.Span) error {
	if s.checksums {
		s.shard.Checksum = shardChecksum(s.shard.Data, s.shard.Flags)
	}
	// A checksum taken before the file is found unchanged is that of the old bytes,
	// so each shard that matches its checksum is right even if the call never ends.
	if s.unchecked += span.Size; s.checksums || s.unchecked >= shard.DefaultSize {
		s.unchecked = 0
		return s.items[span.Tensor].Entry.Unchanged()
	}
	return nil
}

// buffers holds scratch memory between calls.
var buffers sync.Pool

// getBuffer returns at least size bytes, whose content is arbitrary.
func getBuffer(size int) *[]byte {
	if b, _ := buffers.Get().(*[]byte); b != nil && len(*b) >= size {
		return b
	}
	b := make([]byte, size)
	return &b
}

// putBuffer takes back a buffer, or nil.
func putBuffer(b *[]byte) {
	if b != nil {
		buffers.Put(b)
	}
}
