package tensorrpc

import (
	"context"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// nullBatchRows is the most rows in a NullBatch.
const nullBatchRows = 1 << 20

// refuseNulls returns an error if any of items has nulls.
func refuseNulls(items []selection.Item) error {
	for i := range items {
		if items[i].Nulls {
			return fmt.Errorf("%w in tensor %q, which would arrive as zeros: look its rows up, or pull it into a .tbop file, with a client that knows of nulls",
				store.ErrNull, items[i].Name)
		}
	}
	return nil
}

func nullsChecksum(batch *msg.NullBatch, name string) (uint64, error) {
	return checksumOf(batch, afterChecksum, xxh3.HashString(name))
}

func (h handlers) Nulls(ctx context.Context, req *msg.KeysRequest, stream *rpc.ServerStream[msg.NullBatch]) error {
	return h.with(func(c *catalog.Set) error {
		if _, err := checkVersion(ctx, c, req.Version.Value, true); err != nil {
			return err
		}
		e, err := c.Find(req.Tensor.Value, h.access(ctx))
		if err != nil {
			return err
		}
		bitmap, err := e.NullBitmap()
		if err != nil {
			return err
		}
		rows := uint64(e.Rows())
		start, stop := max(req.Start.Value, rpc.CallFrom(ctx).Cursor()), req.Stop.Or(rows)
		if start > stop || stop > rows {
			return fmt.Errorf("%w: rows %d:%d of tensor %q, which has %d", tensor.ErrRange, start, stop, e.Name, rows)
		}
		return preferChange(sendNulls(ctx, stream, e.Name, bitmap, start, stop), e.Unchanged)
	})
}

func sendNulls(ctx context.Context, stream *rpc.ServerStream[msg.NullBatch], name string, bitmap *catalog.Entry, row, stop uint64) (err error) {
	buffer := make([]byte, min(stop-row, nullBatchRows)/8+2)
	for row < stop {
		count := min(stop-row, nullBatchRows)
		if err := bitmap.Read(ctx, buffer[:(row%8+count+7)/8], int64(row/8)); err != nil {
			return err
		}
		batch := msg.NullBatch{FirstRow: row, Bits: shiftBits(buffer, row%8, count)}
		if batch.Checksum, err = nullsChecksum(&batch, name); err != nil {
			return err
		}
		if err := bitmap.Unchanged(); err != nil {
			return err
		}
		row += count
		if err := stream.SendWithCursor(&batch, row); err != nil {
			return err
		}
	}
	return nil
}

// shiftBits moves the count bits that follow the first skip, fewer than 8, to the start of
// bitmap, which has a byte to spare. It returns them, with zeros after the last.
func shiftBits(bitmap []byte, skip, count uint64) []byte {
	bits := bitmap[:(count+7)/8]
	for i := range bits {
		bits[i] = bitmap[i]>>skip | bitmap[i+1]<<(8-skip)
	}
	bits[len(bits)-1] &= 0xff >> (-count % 8)
	return bits
}

// copyNulls writes the null bitmap of tensor i to w.
func (p *pull) copyNulls(w *store.TensorWriter, i int) error {
	name, row := p.listing.Tensors[i].Name, p.listing.firstRows[i]
	stop := row + uint64(p.listing.Tensors[i].Shape[0])
	return p.withRetries(func(r *reader) error {
		r.closeCall() // the shards would wait unread, and the server time out
		ctx, dog := startWatchdog(p.ctx, p.silenceLimit())
		defer dog.close()
		req := &msg.KeysRequest{Tensor: wire.Some(name), Version: p.request.Version, Start: wire.Some(row), Stop: wire.Some(stop)}
		call, err := msg.TensorStoreNullsMethod.Call(ctx, r.conn, req, append(slices.Clip(p.config.call), rpc.WithReuse())...)
		if err != nil {
			return dog.stop(err)
		}
		defer call.Close()
		for ; row != stop; dog.start() {
			bits, err := nextNulls(call, name, row, stop)
			if err := dog.stop(err); err != nil {
				return fmt.Errorf("the nulls of tensor %q: %w", name, err)
			}
			if _, err := w.Write(bits); err != nil {
				return localError{err}
			}
			row, r.retryState = row+min(8*uint64(len(bits)), stop-row), retryState{}
		}
		return atEnd(dog.stop(call.ReceiveFunc(skipFrame)))
	})
}

// nextNulls returns the batch of the named tensor that starts at row.
func nextNulls(call *rpc.ServerStreamCall[msg.NullBatch], name string, row, stop uint64) ([]byte, error) {
	batch, err := call.Receive()
	if ended(err) {
		return nil, corruptf("the stream ended at row %d of %d", row, stop)
	}
	if err != nil {
		return nil, err
	}
	if sum, err := nullsChecksum(batch, name); err != nil || sum != batch.Checksum {
		return nil, corruptf("the batch at row %d fails its checksum", row)
	}
	if n := uint64(len(batch.Bits)); batch.FirstRow != row || n == 0 || n > (stop-row+7)/8 {
		return nil, corruptf("rows %d:%d were due, and %d bytes of bits from row %d came", row, stop, n, batch.FirstRow)
	}
	return batch.Bits, nil
}

// splitKeyGroups leaves in one key group only the columns that are sliced to the same rows.
func (l *Listing) splitKeyGroups() {
	type slice struct {
		group       int
		first, rows uint64
	}
	groups := map[slice]int{}
	for i := range l.Tensors {
		if t := &l.Tensors[i]; t.KeyGroup != 0 && t.Keys != store.NoKeys {
			s := slice{t.KeyGroup, l.firstRows[i], uint64(t.Shape[0])}
			if groups[s] == 0 {
				groups[s] = len(groups) + 1
			}
			t.KeyGroup = groups[s]
		} else {
			t.KeyGroup = 0
		}
	}
}
