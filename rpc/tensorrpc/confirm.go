package tensorrpc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/wire"
)

// sendfile leaves the file's own pages in the socket, so a write to the file can change
// a shard after the server's last check, up to the moment that the client reads it. The
// server therefore gives each such shard a checksum. A client that does not check those
// as they come confirms the shards at the end.

// An unconfirmed is a shard that may have come by sendfile.
type unconfirmed struct {
	number   int64
	checksum uint64
	flags    uint8
}

// confirm makes sure that the shards in m which came by sendfile hold the bytes that the
// file had. Either of two things proves that, and it takes the one that is done first:
// the server finds the file unchanged now that every byte has been read, or the
// checksums match. So a pull survives a server that has reloaded or stopped meanwhile.
func (p *pull) confirm(m *Model) error {
	shards := p.readers[0].unconfirmed
	for _, part := range p.parts {
		shards = append(shards, part.unconfirmed...)
	}
	if len(shards) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(p.ctx, p.silenceLimit())
	var verdict error
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		verdict = p.askUnchanged(ctx)
	}()
	defer func() { cancel(); <-answered }()
	for _, s := range shards {
		if seam.IsClosed(answered) && verdict == nil {
			return nil
		}
		if err := p.ctx.Err(); err != nil {
			return err
		}
		span := p.layout.At(s.number)
		t := &m.Tensors[span.Tensor]
		if shardChecksum(t.Data[span.Offset:][:span.Size], s.flags) == s.checksum {
			continue
		}
		if <-answered; verdict == nil || rpc.CodeOf(verdict) == rpc.Aborted {
			return verdict
		}
		return fmt.Errorf("%w, or was damaged on the way: %w", ErrChanged, errors.Join(
			corruptf("the shard of %d bytes at offset %d of tensor %q fails its checksum", span.Size, span.Offset, t.Name), verdict))
	}
	return nil
}

// askUnchanged has the very catalogue that sent the shards check its files, by a Pull
// of no frames.
func (p *pull) askUnchanged(ctx context.Context) error {
	req := &msg.PullRequest{Tensors: p.request.Tensors, Version: p.request.Instance, LastFrame: wire.Some[uint64](0)}
	call, err := msg.TensorStorePullMethod.Call(ctx, p.readers[0].conn, req, slices.Clip(p.config.call)...)
	if err != nil {
		return err
	}
	defer call.Close()
	return atEnd(call.ReceiveFunc(skipFrame))
}
