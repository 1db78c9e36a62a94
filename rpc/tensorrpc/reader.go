package tensorrpc

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/wire"
)

// The layout of a PullResponse that holds a Shard, up to its data.
const (
	shardBranch    = 2
	atBranch       = 4
	atTensor       = 5
	atOffset       = 9
	atChecksum     = 17
	atFlags        = 25
	atLength       = 28
	shardHeadBytes = 32
)

// A reader reads shards from one replica. It knows what each frame must hold, so
// it reads the data straight to their destination and accepts nothing else. After
// an error the same read can be tried again, on a new call.
type reader struct {
	server
	pull *pull
	retryState

	call     *rpc.ServerStreamCall[msg.PullResponse] // nil between calls
	watchdog *watchdog                               // likewise

	unconfirmed []unconfirmed

	// The shard that is being read.
	span    shard.Span
	dst     []byte
	head    [shardHeadBytes]byte
	receive func(*rpc.Payload) error // r.parse, bound once
}

// open starts a call, and a wait for its first frame.
func (r *reader) open(ctx context.Context, req *msg.PullRequest, cursor uint64) (err error) {
	ctx, r.watchdog = startWatchdog(ctx, r.pull.silenceLimit())
	opts := append(slices.Clip(r.pull.config.call), rpc.WithCursor(cursor))
	if r.call, err = msg.TensorStorePullMethod.Call(ctx, r.conn, req, opts...); err != nil {
		return r.watchdog.stop(err)
	}
	return nil
}

// closeCall ends the call, if there is one.
func (r *reader) closeCall() {
	if r.call != nil {
		r.call.Close()
	}
	if r.watchdog != nil {
		r.watchdog.close()
	}
	r.call, r.watchdog = nil, nil
}

// next passes the next frame to read, after starting a call for the shards from n
// up to end if there is none.
func (r *reader) next(n, end int64, read func(*rpc.Payload) error) error {
	if p := r.pull; r.call == nil {
		req := p.request
		req.LastFrame = wire.Some(uint64(end + 1))
		if err := r.open(p.ctx, &req, shard.Cursor(p.tag, n+1)); err != nil {
			return err
		}
	}
	r.watchdog.start()
	return r.watchdog.stop(r.call.ReceiveFunc(read))
}

// read reads shard n into dst, which has its size.
func (r *reader) read(n, end int64, span shard.Span, dst []byte) error {
	r.span, r.dst = span, dst
	err := r.next(n, end, r.receive)
	switch {
	case err == nil && r.call.Cursor() == shard.Cursor(r.pull.tag, n+2):
		if r.retryState = (retryState{}); r.head[atFlags] != 0 {
			r.pull.warnConverted(span.Tensor, selection.Flags(r.head[atFlags]))
		}
		if sum := binary.LittleEndian.Uint64(r.head[atChecksum:]); sum != 0 && r.pull.instance != "" {
			r.unconfirmed = append(r.unconfirmed, unconfirmed{n, sum, r.head[atFlags]})
		}
		return nil
	case err == nil:
		err = r.damaged("has the wrong cursor")
	case ended(err):
		err = r.damaged("was due, and the stream ended")
	}
	r.closeCall()
	return err
}

func (r *reader) parse(p *rpc.Payload) error {
	// A frame that has begun may take its time on a slow link, unless another replica
	// could send it. The connection's stall timeout covers one that stops.
	if !r.pull.replicated {
		_ = r.watchdog.stop(nil) // next asks again
	}
	head, le := r.head[:], binary.LittleEndian
	if p.Len() != len(head)+len(r.dst) {
		return r.damaged("was due, and a frame of another size came")
	}
	if _, err := p.Read(head); err != nil {
		return err
	}
	if le.Uint32(head) != uint32(len(head)-atBranch+len(r.dst)) || head[atBranch] != shardBranch ||
		le.Uint32(head[atTensor:]) != uint32(r.span.Tensor) || le.Uint64(head[atOffset:]) != uint64(r.span.Offset) ||
		le.Uint32(head[atLength:]) != uint32(len(r.dst)) {
		return r.damaged("was due, and something else came")
	}
	if _, err := p.Read(r.dst); err != nil {
		return err
	}
	if r.pull.config.checksums && shardChecksum(r.dst, head[atFlags]) != le.Uint64(head[atChecksum:]) {
		return r.damaged("fails its checksum")
	}
	return nil
}

func (r *reader) damaged(how string) error {
	return corruptf("the shard of %d bytes at offset %d of tensor %q %s",
		r.span.Size, r.span.Offset, r.pull.listing.Tensors[r.span.Tensor].Name, how)
}

// finish reads the end of the call whose last shard came before end. A clean end
// means that the server has found its files unchanged.
func (r *reader) finish(end int64) error {
	defer r.closeCall()
	return atEnd(r.next(end, end, skipFrame))
}

func skipFrame(*rpc.Payload) error { return nil }

// atEnd returns the result of a receive that should have found the stream's end.
func atEnd(err error) error {
	switch {
	case err == nil:
		return corruptf("the server sent more than it had announced")
	case ended(err):
		return nil
	}
	return err
}
