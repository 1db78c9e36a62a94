package tensorrpc

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// PullFile fetches tensors into a file, in the format that its extension names as
// for [store.Create], and returns what it wrote. The file gets the catalogue's
// metadata and, if it is a .tbop, the rows' keys and nulls. It appears only once it is
// complete and synced: after an error the path is as it was. The pull takes one
// shard of memory for each replica.
func (c *Client) PullFile(ctx context.Context, path string, opts ...Option) (*Listing, error) {
	config, err := newConfig("PullFile", usePull|useCreate, opts)
	if err != nil {
		return nil, err
	}
	l, err := c.pullFile(ctx, path, config)
	return l, failed(err)
}

func (c *Client) pullFile(ctx context.Context, path string, config *config) (*Listing, error) {
	format, err := store.FormatOf(path)
	if err != nil {
		return nil, err
	}
	config.nulls = true // store.Create refuses them in a format that cannot hold them
	p, err := c.begin(ctx, config, math.MaxInt64)
	if err != nil {
		return nil, err
	}
	defer p.close()
	infos := p.listing.Tensors
	p.listing.splitKeyGroups()
	for i := range infos {
		if infos[i].Keys != store.NoKeys && format != store.Tbop {
			config.warnf("%s: left out the keys of tensor %q, which %s cannot hold", path, infos[i].Name, format)
			infos[i].Keys = store.NoKeys
		}
	}
	metadata := p.listing.Metadata
	if len(metadata) > 0 && format == store.Npy {
		config.warnf("%s: left out the metadata, which npy cannot hold", path)
		metadata = nil
	}
	opts := append([]store.Option{store.WithMetadata(metadata), store.WithWarnings(func(s string) { config.warnf("%s", s) })}, config.create...)
	w, err := store.Create(path, infos, opts...)
	if err != nil {
		return nil, err
	}
	defer w.Abort()
	sink, keyed := make(fileSink, len(infos)), map[int]bool{}
	for i, info := range infos {
		if sink[i], err = w.Tensor(info.Name); err != nil {
			return nil, err
		}
		if info.KeyGroup == 0 || !keyed[info.KeyGroup] {
			keyed[info.KeyGroup], err = true, p.copyKeys(sink[i], i)
		}
		if err == nil {
			err = p.copyNulls(sink[i].Nulls(), i)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := p.spread(sink); err != nil {
		return nil, err
	}
	if err := w.Commit(); err != nil {
		return nil, err
	}
	return p.listing, nil
}

type fileSink []*store.TensorWriter

func (fileSink) place(span shard.Span, scratch func() []byte) ([]byte, error) {
	return scratch()[:span.Size], nil
}

func (s fileSink) keep(span shard.Span, data []byte) error {
	_, err := s[span.Tensor].WriteAt(data, span.Offset)
	return err
}

// copyKeys gives w the keys of tensor i, if it has any.
func (p *pull) copyKeys(w *store.TensorWriter, i int) error {
	info := p.listing.Tensors[i]
	if info.Keys == store.NoKeys {
		return nil
	}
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
