package tensorrpc

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// PullFile fetches tensors into a file or a folder of shards, as [store.Create] takes its
// path, and returns what it wrote. The file gets the catalogue's metadata and, if it is a
// .tbop, the rows' keys and nulls. It appears only once it is complete and synced: after
// an error the path is as it was. The pull takes one shard of memory for each replica.
func (c *Client) PullFile(ctx context.Context, path string, opts ...Option) (*Listing, error) {
	config, err := newConfig("PullFile", usePull|useCreate|useOrigin|useResume, opts)
	if err != nil {
		return nil, err
	}
	l, err := c.pullFile(ctx, path, config)
	return l, failed(err)
}

func (c *Client) pullFile(ctx context.Context, path string, config *config) (*Listing, error) {
	if err := config.prepareFor(path); err != nil {
		return nil, err
	}
	if config.origin != nil {
		return c.pullFileOrOrigin(ctx, path, config)
	}
	p, err := c.begin(ctx, config, math.MaxInt64)
	if err != nil {
		return nil, err
	}
	defer p.close()
	out, err := p.createOutput(ctx, path)
	if err != nil {
		return nil, err
	}
	defer out.close()
	if err = out.copyKeysAndNulls(p); err == nil {
		err = p.copyData(out)
	}
	return out.finish(err)
}

func (p *pull) createOutput(ctx context.Context, path string) (*output, error) {
	if p.config.resume { // the shards would wait unread while the partial download is checked
		p.readers[0].closeCall()
	}
	return createOutput(ctx, path, p.listing, p.listing.Version, p.config)
}

// copyData gives out the shards of which it lacks any byte.
func (p *pull) copyData(out *output) error {
	if out.have.Empty() {
		return p.spread(out)
	}
	var shares []share
	var next int64 // the first shard after the shares
	p.done = p.layout.Bytes
	for i, t := range p.listing.Tensors {
		for start, end := range out.have.Gaps(i, t.Size(), 1) {
			for n := max(p.layout.Holding(i, start), next); n <= p.layout.Holding(i, end-1); n++ {
				if n > next || shares == nil {
					shares = append(shares, share{start: n})
				}
				next, shares[len(shares)-1].end, p.done = n+1, n+1, p.done-int64(p.layout.At(n).Size)
			}
		}
	}
	if p.config.report(p.done, p.layout.Bytes); shares == nil {
		return nil // each shard has matched a checksum that was taken from this version
	}
	return p.spreadShares(out, shares)
}

// copyKeys gives w the keys of tensor i.
func (p *pull) copyKeys(w *store.TensorWriter, i int) error {
	info := p.listing.Tensors[i]
	row := p.listing.firstRows[i]
	stop := row + uint64(info.Shape[0]) - p.listing.keylessRows[i]
	if p.listing.keylessRows[i] > 0 {
		if w.AllowPadding(); row == stop {
			return nil
		}
	}
	return p.withRetries(func(r *reader) error {
		r.closeCall() // the shards would wait unread, and the server time out
		ctx, dog := startWatchdog(p.ctx, p.silenceLimit())
		defer dog.close()
		req := &msg.KeysRequest{Tensor: wire.Some(info.Name), Version: p.request.Version, Start: wire.Some(row), Stop: wire.Some(stop)}
		call, err := msg.TensorStoreKeysMethod.Call(ctx, r.conn, req, append(slices.Clip(p.config.call), rpc.WithReuse())...)
		if err != nil {
			return dog.stop(err)
		}
		defer call.Close()
		for ; row != stop; dog.start() {
			keys, err := nextKeys(call, info.Name, row, stop)
			if err := dog.stop(err); err != nil {
				return fmt.Errorf("the keys of tensor %q: %w", info.Name, err)
			}
			if err := store.AddKeys(w, keys...); err != nil {
				return localError{err}
			}
			row, r.retryState = row+uint64(len(keys)), retryState{}
		}
		return atEnd(dog.stop(call.ReceiveFunc(skipFrame)))
	})
}

// nextKeys returns the batch of the named tensor that starts at row.
func nextKeys(call *rpc.ServerStreamCall[msg.KeyBatch], name string, row, stop uint64) ([]string, error) {
	batch, err := call.Receive()
	if ended(err) {
		return nil, corruptf("the stream ended at row %d of %d", row, stop)
	}
	if err != nil {
		return nil, err
	}
	if sum, err := keysChecksum(batch, name); err != nil || sum != batch.Checksum {
		return nil, corruptf("the batch at row %d fails its checksum", row)
	}
	if n := uint64(len(batch.Keys)); batch.FirstRow != row || n == 0 || n > stop-row {
		return nil, corruptf("rows %d:%d were due, and %d keys from row %d came", row, stop, n, batch.FirstRow)
	}
	return batch.Keys, nil
}
