package tensorrpc

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/partial"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// This file holds what a pull does with [WithOrigin]. The client's servers are its peers.

const (
	// peerPatience is how long a peer may be silent or absent, since the origin can take over.
	peerPatience = 5 * time.Second
	// A peer that cannot prove its content must match the origin in this many samples.
	sampleCount = 32
	sampleSize  = 16 << 10
)

// A peer is a server that has been compared with the origin.
type peer struct {
	server
	version string
	proven  bool  // its version shows that it has the origin's content
	err     error // why it is not used
}

// pullOrOrigin is pull with an origin.
func (c *Client) pullOrOrigin(ctx context.Context, config *config) (*Model, error) {
	origin, err := choose(ctx, config.origin, config, config.memoryLimit())
	if err != nil {
		return nil, err
	}
	defer origin.close()
	memory, err := origin.allocate()
	if err != nil {
		return nil, err
	}
	defer memory.close()
	sink := &notingSink{sink: memory, have: new(partial.Set)}
	if p, proven := c.beginAtPeers(origin); p != nil {
		err := p.spread(sink)
		if p.close(); err == nil {
			memory.model.Version = p.listing.Version
			return memory.model.index(), nil
		}
		if !origin.takesOver(err, proven) {
			return nil, err
		}
		if !proven {
			sink.have = new(partial.Set)
		}
	}
	if err := origin.fill(memory.model, sink.have); err != nil {
		return nil, err
	}
	return memory.model.index(), nil
}

// A notingSink notes which bytes its sink has taken.
type notingSink struct {
	sink
	have *partial.Set
}

func (s *notingSink) keep(span shard.Span, data []byte) error {
	s.have.Add(span.Tensor, span.Offset, int64(span.Size))
	return s.sink.keep(span, data)
}

// pullFileOrOrigin is pullFile with an origin.
func (c *Client) pullFileOrOrigin(ctx context.Context, path string, config *config) (*Listing, error) {
	origin, err := chooseForFile(ctx, path, config.origin, config)
	if err != nil {
		return nil, err
	}
	defer origin.close()
	p, proven := c.beginAtPeers(origin)
	if p == nil {
		return origin.toFile(path)
	}
	defer p.close()
	out, err := p.createOutput(ctx, path)
	if err != nil {
		return nil, err
	}
	defer out.close()
	if err = out.copyKeysAndNulls(p); err == nil {
		err = p.copyData(out)
	} else {
		proven = false // keys are written in order, and cannot be continued
	}
	if err == nil || !origin.takesOver(err, proven) {
		return out.finish(err)
	}
	if p.close(); proven {
		return out.finish(origin.copyData(out))
	}
	out.spent = true
	out.close()
	return origin.toFile(path)
}

// takesOver reports whether the origin can help after the peers have failed with err.
func (p *filePull) takesOver(err error, proven bool) bool {
	if _, local := errors.AsType[localError](err); local || p.ctx.Err() != nil {
		return false
	}
	if proven {
		p.config.warnf("taking the rest from the origin after: %v", err)
	} else {
		p.config.warnf("starting again from the origin after: %v", err)
	}
	return true
}

// beginAtPeers starts a pull from the peers that have the origin's content, or returns nil.
// Unless that is proven, their bytes must not be joined with the origin's.
func (c *Client) beginAtPeers(origin *filePull) (p *pull, proven bool) {
	config, peers := origin.config, c.comparePeers(origin)
	best := slices.IndexFunc(peers, func(p peer) bool { return p.err == nil && p.proven })
	if best < 0 {
		best = slices.IndexFunc(peers, func(p peer) bool { return p.err == nil })
	}
	chosen := new(Client)
	for _, p := range peers {
		switch {
		case origin.ctx.Err() != nil:
			return nil, false
		case p.err != nil:
			config.warnf("starting without %s: %v", p.conn.URL(), p.err)
		case p.version != peers[best].version:
			config.warnf("starting without %s, which may differ from %s", p.conn.URL(), peers[best].conn.URL())
		default:
			p.name = p.conn.URL()
			chosen.servers = append(chosen.servers, p.server)
		}
	}
	if best < 0 {
		return nil, false
	}
	config.version, config.checksums, config.retry = peers[best].version, true, min(config.retry, peerPatience)
	p, err := chosen.begin(origin.ctx, config, math.MaxInt64)
	if err == nil {
		if err = compareListings(p.listing, origin.listing); err != nil {
			p.close()
		}
	}
	if err != nil {
		origin.takesOver(err, true)
		return nil, false
	}
	if p.listing.Metadata = origin.listing.Metadata; !peers[best].proven {
		config.warnf("%s has a copy of its own, of which only samples were compared with the origin", peers[best].conn.URL())
	}
	return p, peers[best].proven
}

// comparePeers compares each server with the origin.
func (c *Client) comparePeers(origin *filePull) []peer {
	version, err := origin.version()
	samples := origin.samples()
	expected := sync.OnceValues(func() (*Model, error) {
		return LoadFile(origin.ctx, origin.config.origin, func(c *config) { c.selections, c.nulls = samples, true })
	})
	peers := make([]peer, len(c.servers))
	var wg sync.WaitGroup
	for i, s := range c.servers {
		if peers[i] = (peer{server: s, err: err}); err != nil {
			continue
		}
		wg.Go(func() {
			p, client := &peers[i], NewClient(s.conn)
			if p.version, p.err = client.versionIfLike(origin); p.err != nil {
				return
			}
			digests := version != "" && !catalog.IsOrigin(version) && !catalog.IsOrigin(p.version)
			if p.proven = p.version == version; !p.proven && (digests || catalog.SameObjects(version, p.version)) {
				p.err = fmt.Errorf("it has version %s, and the origin has %s", p.version, version)
			} else if !p.proven && len(samples) > 0 {
				p.err = client.compareSamples(origin, p.version, samples, expected)
			}
		})
	}
	wg.Wait()
	return peers
}

// versionIfLike returns the server's version, if it lists the chosen tensors as the origin does.
func (c *Client) versionIfLike(origin *filePull) (string, error) {
	config := origin.config
	req := &msg.ListRequest{Tensors: config.selections, Dtype: text(config.dtype)}
	if len(req.Tensors) == 0 { // for the order of a pull
		req.Tensors = []msg.Selection{{Match: wire.Some("*")}}
	}
	list := func(limit time.Duration) (*Listing, error) {
		ctx, cancel := context.WithTimeout(origin.ctx, limit)
		defer cancel()
		return c.list(ctx, config, req)
	}
	l, err := list(peerPatience)
	if err == nil {
		err = compareListings(l, origin.listing)
	}
	if err == nil {
		req.Version = wire.Some(true) // for which the server may have to read its files
		l, err = list(max(config.retry, peerPatience))
	}
	if own, ok := errors.AsType[clientError](err); ok {
		return "", own.err
	} else if err != nil {
		return "", err
	}
	return l.Version, nil
}

// compareListings lets a peer have more metadata than the origin, since writers add some.
func compareListings(peer, origin *Listing) error {
	if !slices.EqualFunc(peer.Tensors, origin.Tensors, func(a, b store.Info) bool {
		return a.Name == b.Name && a.DType == b.DType && slices.Equal(a.Shape, b.Shape) && a.Keys == b.Keys && a.Nulls == b.Nulls
	}) {
		return errors.New("it has other tensors than the origin")
	}
	for key, value := range origin.Metadata {
		if peer.Metadata[key] != value {
			return fmt.Errorf("its metadata %.80q is not the origin's", key)
		}
	}
	return nil
}

// samples chooses a few rows from the middle of tensors throughout the selection.
func (p *filePull) samples() (samples []msg.Selection) {
	count := min(len(p.items), sampleCount)
	for i := range count {
		e := p.items[i*(len(p.items)-1)/max(count-1, 1)].Entry
		sample, size := msg.Selection{Name: wire.Some(e.Name)}, e.Info().Size()
		if size > sampleSize {
			rows := max(e.Shape[0]/(size/sampleSize), 1)
			start := (e.Shape[0] - rows) / 2
			if runs, err := tensor.SliceRuns(e.DType, e.Shape, 0, start, start+rows); err != nil || runs.Size() > shard.DefaultSize {
				continue
			}
			sample.Start, sample.Stop = wire.Some(uint64(start)), wire.Some(uint64(start+rows))
		}
		samples = append(samples, sample)
	}
	return samples
}

func (c *Client) compareSamples(origin *filePull, version string, samples []msg.Selection, expected func() (*Model, error)) error {
	ctx, cancel := context.WithTimeout(origin.ctx, defaultRetry)
	defer cancel()
	got, err := c.pull(ctx, &config{selections: samples, version: version, checksums: true, nulls: true, call: origin.config.call})
	want, originErr := expected()
	if err := cmp.Or(err, originErr); err != nil {
		return err
	}
	for _, t := range want.Tensors {
		if !bytes.Equal(t.Data, got.byName[t.Name].Data) {
			return fmt.Errorf("its tensor %q is not the origin's", t.Name)
		}
	}
	return nil
}
