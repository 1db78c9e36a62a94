package tensorrpc

import (
	"context"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/wire"
)

// This file holds the server's side of what speeds up a large pull. split.go and
// confirm.go hold the client's.

const (
	// largePull is the bytes from which a pull gains more by a split, or by sendfile, than
	// the further calls cost it.
	largePull = 32 << 20
	// minSendfile is the size from which a shard is worth a system call of its own.
	minSendfile = 256 << 10
	// minSplitLimit is the lowest limit on calls and connections under which pulls are
	// split. Under a lower one, a further call could take another client's place.
	minSplitLimit = 1024
)

func hasRoomToSplit(server *rpc.Server) bool {
	limits := seam.Of(server).Limits()
	return min(limits.Connections, limits.Calls) >= minSplitLimit
}

// offerSplit ends the first call of a large pull after its first part, if the client can
// take that and the server has a core to spare.
func (s *sender) offerSplit(req *msg.PullRequest, cursor uint64, spareCore bool) {
	if req.Split.Value && spareCore && cursor == 0 && !req.LastFrame.Set && s.layout.Bytes >= largePull {
		s.lastFrame = wire.Some(uint64(s.layout.FirstFrom(s.layout.Bytes/partsOf(s.layout.Bytes)) + 1))
	}
}

// allowSendfile lets shards leave by sendfile if the client will notice a write to the
// file that comes after the server's last check: by checking their checksums, or by
// confirming them with this very catalogue.
func (s *sender) allowSendfile(ctx context.Context, c *catalog.Set, req *msg.PullRequest, cursor uint64) {
	files := seam.FileSenderFrom(ctx)
	switch {
	case files == nil || !req.Sendfile.Value:
	case s.checksums:
		s.files = files
	case s.layout.Bytes >= largePull && (cursor == 0 || req.Instance.Value == c.LocalVersion):
		s.files, s.instance = files, wire.Some(c.LocalVersion)
	}
}

// fromFile has s.shard, which lies at offset in e, sent by sendfile with its checksum.
func (s *sender) fromFile(e *catalog.Entry, offset int64) error {
	size := int64(len(s.shard.Data))
	sum, known := e.Checksums.Get(offset, size)
	if !known || s.shard.Flags != 0 {
		sum = shardChecksum(s.shard.Data, s.shard.Flags)
	}
	if err := e.Unchanged(); err != nil { // which makes sum that of the original bytes
		return err
	}
	if !known && s.shard.Flags == 0 {
		e.Checksums.Put(offset, size, int64(len(e.Data)), sum)
	}
	s.shard.Checksum, s.unchecked = sum, 0
	if file, start, ok := e.Table.Location(); ok && sum != 0 { // the client would not confirm a shard with 0
		s.files.SetSource(seam.FileRange{Data: s.shard.Data, File: file, Offset: start + offset})
	}
	return nil
}
