package future

import (
	"context"
	"io"
	"iter"
	"slices"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/inner"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A Result is how a future has ended. It has garbage-collected memory of its own.
type Result struct {
	ID wire.UUID
	// Err is an [*rpc.Error], or nil if the future succeeded.
	Err error
	// Payload is the encoded response, which [Future.Decode] decodes.
	Payload []byte
	// Trailer is the trailing metadata of a success.
	Trailer rpc.Metadata
}

// Resolve iterates over the results of futures as they end, over one stream. The
// error that it may yield last is the stream's; a future's own is in its Result.
//
// With ids, it yields one result for each and then ends. An unknown id has the
// result NotFound, and another caller's fails the stream with PermissionDenied. It
// reconnects as the client's [rpc.Backoff] allows.
//
// Without ids, it yields all results of the caller, first the retained ones, until
// the loop is left or the stream fails.
func Resolve(ctx context.Context, client *rpc.Client, ids []wire.UUID, opts ...rpc.CallOption) iter.Seq2[*Result, error] {
	// Results have no cursors, so this makes the client try again only until the first.
	opts = append([]rpc.CallOption{rpc.WithResume()}, opts...)
	return func(yield func(*Result, error) bool) {
		if len(ids) == 0 {
			if err := receive(ctx, client, nil, opts, func(r *Result) bool { return yield(r, nil) }); err != nil {
				yield(nil, err)
			}
		} else if err := resolveNamed(ctx, client, ids, opts, yield); err != nil {
			yield(nil, err)
		}
	}
}

func resolveNamed(ctx context.Context, client *rpc.Client, ids []wire.UUID, opts []rpc.CallOption, yield func(*Result, error) bool) error {
	left := make(map[wire.UUID]bool, len(ids))
	for _, id := range ids {
		left[id] = true
	}
	for {
		before, more := len(left), true
		ids = slices.DeleteFunc(slices.Clone(ids), func(id wire.UUID) bool { return !left[id] })
		err := receive(ctx, client, ids, opts, func(r *Result) bool {
			if left[r.ID] {
				delete(left, r.ID)
				more = yield(r, nil)
			}
			return more
		})
		switch {
		case !more || len(left) == 0:
			return nil
		case err == nil:
			return rpc.Errorf(rpc.Internal, "the server ended the stream with %d futures unresolved", len(left))
		case rpc.CodeOf(err) != rpc.Unavailable || len(left) == before:
			return err
		}
	}
}

// receive passes on the results of one stream, until each returns false.
func receive(ctx context.Context, client *rpc.Client, ids []wire.UUID, opts []rpc.CallOption, each func(*Result) bool) error {
	stream, err := resolveMethod.Call(ctx, client, &rpcmsg.FutureResolveRequest{IDs: ids}, opts...)
	if err != nil {
		return err
	}
	defer stream.Close()
	for {
		var encoded []byte // not the stream's memory, which options may have reused
		err := stream.ReceiveFunc(func(p *rpc.Payload) (err error) {
			encoded, err = readAll(p)
			return err
		})
		if err == io.EOF { //nolint:errorlint // a status may wrap the EOF of a lost connection
			return nil
		} else if err != nil {
			return err
		}
		result, err := parseResult(encoded)
		if err != nil || !each(result) {
			return err
		}
	}
}

// readAll returns the bytes of p. Beyond the first 4 MiB, its memory grows with
// those that have arrived.
func readAll(p *rpc.Payload) (b []byte, err error) {
	for p.Len() > 0 && err == nil {
		have, more := len(b), min(p.Len(), max(4<<20, 7*len(b)))
		b = slices.Grow(b, more)[:have+more]
		_, err = io.ReadFull(p, b[have:])
	}
	return b, err
}

func parseResult(encoded []byte) (*Result, error) {
	record, err := inner.Decode[rpcmsg.FutureResult](&resolveMethod.Method, encoded, nil)
	if err != nil {
		return nil, err
	}
	switch outcome := record.Outcome.Branch.(type) {
	case *rpcmsg.FutureOutcomeSuccess:
		return &Result{ID: record.ID, Payload: outcome.Payload, Trailer: inner.Overlay(nil, outcome.Metadata)}, nil
	case *rpcmsg.FutureOutcomeError:
		return &Result{ID: record.ID, Err: inner.RemoteStatus(&outcome.RpcError)}, nil
	}
	return &Result{ID: record.ID, Err: rpc.Errorf(rpc.Internal, "the server gave an unknown kind of outcome")}, nil
}
