package tensorrpc

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/wire"
)

// Push uploads the tensor file at path to the server's folder (see [WithPush]),
// under name or, if that is empty, its own. The server checks it, and it appears
// there only once it is complete and synced. A name that is taken is an error that
// matches [fs.ErrExist], unless [WithReplace] is given.
//
// The file's tensors join the catalogue, in place of those of a file that it has
// replaced. If another served file has one of their names, the file is stored but
// not served: served is false, and [WithWarnings] tells why. A file that is being
// served is never replaced by such a file: that push fails with [fs.ErrExist].
func (c *Client) Push(ctx context.Context, path, name string, opts ...Option) (served bool, err error) {
	config, err := newConfig("Push", 0, opts)
	if err != nil {
		return false, err
	}
	res, err := push(ctx, c.servers[0].conn, path, cmp.Or(name, filepath.Base(path)), config)
	if err != nil {
		return false, failed(err)
	}
	if res.NotServed.Set {
		config.warnf("the file is stored but not served: %s", res.NotServed.Value)
	}
	return !res.NotServed.Set, nil
}

func push(ctx context.Context, conn *rpc.Client, path, name string, config *config) (*msg.PushResponse, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	before, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if !before.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	call, err := msg.TensorStorePushMethod.Call(ctx, conn, config.call...)
	if err != nil {
		return nil, err
	}
	defer call.Close() // unless the call has ended, the server drops what it has
	err = call.Send(&msg.PushRequest{
		Name: wire.Some(name), Size: wire.Some(uint64(before.Size())), Replace: wire.Some(config.replace),
		Checksum: wire.Some(targetChecksum(name, config.replace)),
	})
	if err == nil {
		err = sendChunks(call, f, before.Size(), config)
	}
	if ended(err) {
		err = corruptf("the server answered before it had the whole file")
	}
	if after, _ := f.Stat(); after == nil || after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime()) {
		err = fmt.Errorf("%w: %s was written to while it was being pushed", ErrChanged, path)
	}
	if err != nil {
		return nil, err
	}
	return call.CloseAndReceive()
}

func sendChunks(call *rpc.ClientStreamCall[msg.PushRequest, msg.PushResponse], f *os.File, size int64, config *config) error {
	step := int64(config.shardLimit())
	buffer := getBuffer(int(min(step, size)))
	defer putBuffer(buffer)
	var chunk msg.PushRequest
	config.report(0, size)
	for at := int64(0); at < size; at += step {
		chunk.Data = (*buffer)[:min(step, size-at)]
		if _, err := f.ReadAt(chunk.Data, at); err != nil {
			return err
		}
		chunk.Checksum = wire.Some(xxh3.HashSeed(chunk.Data, uint64(at)))
		if err := call.Send(&chunk); err != nil {
			return err
		}
		config.report(at+int64(len(chunk.Data)), size)
	}
	return nil
}
