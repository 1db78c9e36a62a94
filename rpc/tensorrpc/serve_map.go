package tensorrpc

import (
	"context"
	"os"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func (h handlers) Map(ctx context.Context, req *msg.MapRequest, stream *rpc.ServerStream[msg.MapResponse]) error {
	call := rpc.CallFrom(ctx)
	peer := call.Peer()
	if h.config.noHandOver || peer.Unix == nil {
		return rpc.Errorf(rpc.Unimplemented, "files are handed over only on a Unix socket, and only if the server allows it")
	}
	return h.with(func(c *catalog.Set) error {
		o := handOver{peer: peer.Unix, access: h.access(ctx), numbers: map[*os.File]uint32{}, allowed: map[*store.File]bool{}}
		items, err := selection.Select(ctx, c, req.Tensors, req.Dtype.Value, o.access)
		if err != nil {
			return err
		}
		first := &msg.MapResponse{Listing: encodeListing(items, c.Metadata, ""), Places: make([]msg.Place, len(items))}
		for i := 0; i < len(items) && err == nil; i++ {
			first.Places[i], err = o.place(&items[i])
		}
		if err := preferChange(err, func() error { return selection.Unchanged(items) }); err != nil {
			return err
		}
		first.Files = o.stamps
		if err := stream.Send(first); err != nil {
			return err
		}
		for _, f := range o.files {
			if err := call.SendFile(f); err != nil {
				return rpc.Errorf(rpc.Unimplemented, "cannot hand over a file: %w", err)
			}
			if err := stream.Send(&msg.MapResponse{}); err != nil {
				return err
			}
		}
		return nil
	})
}

// A handOver collects the files of one call of Map.
type handOver struct {
	peer    *rpc.UnixCredentials
	access  catalog.Access
	files   []*os.File
	stamps  []msg.FileStamp // of files
	numbers map[*os.File]uint32
	allowed map[*store.File]bool
}

// place finds an item's bytes in a file that the caller may have, and checks them.
func (o *handOver) place(it *selection.Item) (msg.Place, error) {
	size := it.Size()
	if size == 0 {
		return msg.Place{}, nil
	}
	if it.Nulls { // a pull refuses it, unless the caller takes zeros for nulls
		return msg.Place{}, rpc.Errorf(rpc.Unimplemented, "tensor %q has nulls, which are not handed over", it.Name)
	}
	var file *os.File
	var start int64
	at, ok := it.Contiguous(0, size)
	if ok = ok && it.Entry.File != nil; ok {
		file, start, ok = it.Entry.Table.Location()
	}
	if !ok {
		return msg.Place{}, rpc.Errorf(rpc.Unimplemented, "tensor %q does not lie in a file as it was asked for", it.Name)
	}
	if _, known := o.numbers[file]; !known {
		if !o.seesEveryTensor(it.Entry.File) || !mayRead(o.peer, file) {
			return msg.Place{}, rpc.Errorf(rpc.PermissionDenied, "the caller may not read the whole file that holds tensor %q", it.Name)
		}
		stamp, err := stampOf(file)
		if err != nil {
			return msg.Place{}, err
		}
		o.numbers[file], o.files, o.stamps = uint32(len(o.files)), append(o.files, file), append(o.stamps, stamp)
	}
	return msg.Place{File: o.numbers[file], Offset: uint64(start + at)}, it.Check(0, size)
}

func (o *handOver) seesEveryTensor(f *store.File) bool {
	if o.access != nil && !o.allowed[f] {
		for _, t := range f.Tensors() {
			if !o.access(t.Name) {
				return false
			}
		}
		o.allowed[f] = true
	}
	return true
}
