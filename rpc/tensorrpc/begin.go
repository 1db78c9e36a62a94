package tensorrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/wire"
)

// A pull is a transfer whose header has come. It may take many calls, on any replica.
type pull struct {
	ctx     context.Context
	cancel  context.CancelFunc
	config  *config
	request msg.PullRequest // held to the header's version and shard size
	header
	readers    []*reader
	replicated bool
	parts      []part // besides the first, if the pull is split

	mu   sync.Mutex // keeps the caller's callbacks apart, and guards done
	done int64
}

// A header is the first frame of a Pull, checked.
type header struct {
	listing   *Listing
	layout    *shard.Layout
	shardSize uint32
	tag       uint64
	checksum  uint64
	split     int64  // the shard before which the first call ends, or 0
	instance  string // the catalogue that can confirm shards, if any need it
}

// begin starts a pull, which the caller closes. fallback is the default limit on size.
func (c *Client) begin(ctx context.Context, config *config, fallback int64) (*pull, error) {
	// A replica may fail before it has reported a write to its file, and the checks of the
	// replica that takes over do not cover the shards that came before. Checksums do.
	config.checksums = config.checksums || len(c.servers) > 1
	p := &pull{config: config, replicated: len(c.servers) > 1, request: msg.PullRequest{
		Tensors: config.selections, Dtype: text(config.dtype), Version: text(config.version),
		ShardSize: wire.Some(uint32(config.shardLimit())), Checksums: wire.Some(config.checksums),
		LocalVersion: wire.Some(config.localVersion && !config.resume && len(c.servers) == 1), Overflows: wire.Some(config.watchesConversion()),
		Split: onlyIf(config.split), Sendfile: onlyIf(config.checksums || config.confirms), Nulls: onlyIf(config.nulls),
	}}
	p.ctx, p.cancel = context.WithCancel(ctx)
	for _, s := range c.servers {
		p.readers = append(p.readers, p.newReader(s))
	}
	var err error
	if p.replicated {
		err = p.fetchHeaders()
	} else {
		p.header, err = p.readers[0].fetchHeader(p.ctx, p.request)
	}
	if err == nil {
		err = config.checkSize(p.layout.Bytes, fallback)
	}
	if err != nil {
		p.close()
		return nil, err
	}
	p.request.Version, p.request.ShardSize = wire.Some(p.listing.Version), wire.Some(p.shardSize)
	p.request.Split, p.request.Instance = onlyIf(false), text(p.instance)
	if p.split > 0 && !p.openParts() {
		p.close()
		config.split = false
		return c.begin(ctx, config, fallback)
	}
	config.warnUnconverted(p.listing)
	config.report(0, p.layout.Bytes)
	return p, nil
}

// onlyIf returns a field that is absent unless it is true.
func onlyIf(set bool) wire.Opt[bool] { return wire.Opt[bool]{Value: set, Set: set} }

func (p *pull) newReader(s server) *reader {
	r := &reader{server: s, pull: p}
	r.receive = r.parse
	return r
}

func (p *pull) close() {
	for _, part := range p.parts {
		part.closeCall()
		putBuffer(part.first)
	}
	p.parts = nil
	for _, r := range p.readers {
		r.closeCall()
	}
	p.cancel()
}

// advance counts a shard as done.
func (p *pull) advance(size int) {
	if p.config.progress != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.done += int64(size)
		p.config.report(p.done, p.layout.Bytes)
	}
}

func (p *pull) warnConverted(tensor int, flags selection.Flags) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.config.warnConverted(p.listing.Tensors[tensor], flags)
}

// fetchHeader starts a call and reads its header. The call stays open for the shards.
func (r *reader) fetchHeader(ctx context.Context, req msg.PullRequest) (h header, err error) {
	for repeated := false; ; {
		if h, err = r.readHeader(ctx, &req); err == nil {
			return h, nil
		}
		lost := r.call != nil && rpc.CodeOf(err) == rpc.Unavailable && !errors.Is(err, errSilent)
		if r.closeCall(); lost && !repeated && r.pull.config.retry > 0 { // a pooled connection may have been dead
			repeated = true
			continue
		}
		if errors.Is(err, errSilent) && r.isDigesting(ctx, req) {
			continue
		}
		if !errors.Is(err, ErrCorrupt) || !r.recordFailure(err, r.pull.config.retry) {
			return h, err
		}
	}
}

// isDigesting tells a server that is reading its files for their version, which may
// take any time, from one that hangs: it answers req if that needs no digest.
func (r *reader) isDigesting(ctx context.Context, req msg.PullRequest) bool {
	if catalog.IsLocal(req.Version.Value) || !req.Version.Set && req.LocalVersion.Value {
		return false
	}
	req.Version, req.LocalVersion, req.LastFrame = wire.Opt[string]{}, wire.Some(true), wire.Some[uint64](1)
	defer r.closeCall()
	_, err := r.readHeader(ctx, &req)
	return err == nil
}

func (r *reader) readHeader(ctx context.Context, req *msg.PullRequest) (h header, err error) {
	if err := r.open(ctx, req, 0); err != nil {
		return h, err
	}
	var frame []byte
	err = r.watchdog.stop(r.call.ReceiveFunc(func(p *rpc.Payload) (err error) {
		if err = r.watchdog.stop(nil); err == nil { // a long listing may take its time
			frame, err = io.ReadAll(p)
		}
		return err
	}))
	if ended(err) {
		return h, corruptf("the stream has no header")
	}
	if err != nil {
		return h, err
	}
	if shard.Frames(r.call.Cursor()) != 1 {
		return h, corruptf("the stream's header has the wrong cursor")
	}
	h, err = parseHeader(frame, req)
	h.tag = shard.Tag(r.call.Cursor())
	return h, err
}

// parseHeader checks a frame against its checksum, itself and the request.
func parseHeader(frame []byte, req *msg.PullRequest) (h header, err error) {
	var res msg.PullResponse
	if err := wire.Unmarshal(frame, &res); err != nil {
		return h, corruptf("the stream's header: %w", err)
	}
	asked, err := choiceChecksum(req.Tensors, req.Dtype)
	if err != nil {
		return h, err
	}
	m, ok := res.Branch.(*msg.PullResponseHeader)
	switch {
	case !ok:
		return h, corruptf("the stream does not start with a header")
	case m.Checksum != xxh3.Hash(frame[afterTaggedChecksum:]):
		return h, corruptf("the stream's header fails its checksum")
	case m.RequestChecksum != asked:
		return h, corruptf("the server has answered another request than was sent")
	case m.ShardSize == 0 || m.ShardSize > req.ShardSize.Value:
		return h, corruptf("the server offers shards of %d bytes, where at most %d were asked for", m.ShardSize, req.ShardSize.Value)
	case m.Listing.Version.Value == "" || req.Version.Set && m.Listing.Version != req.Version:
		return h, corruptf("the stream's header has the wrong version, %.80q", m.Listing.Version.Value)
	}
	h = header{shardSize: m.ShardSize, checksum: m.Checksum, instance: m.Listing.Instance.Value}
	if h.listing, err = decodeListing(&m.Listing); err != nil {
		return h, err
	}
	if h.layout, err = shard.New(h.listing.Tensors, int(h.shardSize)); err != nil {
		return h, corruptf("the stream's header: %w", err)
	}
	if last := m.Listing.LastFrame; last.Set {
		if !req.Split.Value || last.Value < 2 || last.Value > uint64(h.layout.Count) {
			return h, corruptf("the stream's header splits the pull at frame %d, which is impossible", last.Value)
		}
		h.split = int64(last.Value) - 1
	}
	return h, nil
}

// headerGrace is how long a pull waits for the other replicas once one has answered.
const headerGrace = 5 * time.Second

// fetchHeaders gets a header from each replica, and refuses those that differ. One that
// cannot be reached or is slow stays in the pull, since it is held to the version
// if it ever answers.
func (p *pull) fetchHeaders() error {
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	req := p.request
	req.LastFrame = wire.Some[uint64](1)
	headers, errs := make([]header, len(p.readers)), make([]error, len(p.readers))
	grace := time.AfterFunc(time.Hour, cancel)
	grace.Stop()
	defer grace.Stop()
	var answered sync.Once
	var wg sync.WaitGroup
	for i, r := range p.readers {
		wg.Go(func() {
			if headers[i], errs[i] = r.fetchHeader(ctx, req); errs[i] == nil {
				answered.Do(func() { grace.Reset(min(cmp.Or(p.config.retry, headerGrace), headerGrace)) })
				_ = r.call.ReceiveFunc(skipFrame) // reading the end keeps the connection
				r.closeCall()
			}
		})
	}
	wg.Wait()
	if digest := digestBesideOrigin(headers); digest != "" && !req.Version.Set {
		p.request.Version = wire.Some(digest)
		return p.fetchHeaders()
	}
	return p.compareHeaders(headers, errs)
}

// digestBesideOrigin returns a replica's version if that is a digest and another's is an
// origin version. Asked for the digest, the other replica computes its own to compare.
func digestBesideOrigin(headers []header) (digest string) {
	var origin bool
	for _, h := range headers {
		switch {
		case h.listing == nil:
		case catalog.IsOrigin(h.listing.Version):
			origin = true
		default:
			digest = h.listing.Version
		}
	}
	if !origin {
		return ""
	}
	return digest
}

func (p *pull) compareHeaders(headers []header, errs []error) error {
	var first *reader
	var answering, absent []*reader
	var failures []error
	for i, r := range p.readers {
		switch h, code := headers[i], rpc.CodeOf(errs[i]); {
		case code == rpc.NotFound || code == rpc.FailedPrecondition: // it has other tensors
			return r.nameInError(errs[i])
		case errs[i] != nil:
			absent, failures = append(absent, r), append(failures, r.nameInError(errs[i]))
		case first == nil:
			first, p.header, answering = r, h, append(answering, r)
		case h.listing.Version != p.listing.Version:
			return fmt.Errorf("%w: the replicas differ: %s has version %s, and %s has %s",
				ErrChanged, first.name, p.listing.Version, r.name, h.listing.Version)
		case h.checksum != p.checksum || h.tag != p.tag:
			return fmt.Errorf("%w: the replicas differ: %s and %s offer different tensors", ErrChanged, first.name, r.name)
		default:
			answering = append(answering, r)
		}
	}
	if first == nil {
		return errors.Join(failures...)
	}
	for i, r := range absent {
		p.config.warnf("starting without %v", failures[i])
		r.firstFailure = time.Now()
	}
	p.readers = append(answering, absent...)
	return nil
}
