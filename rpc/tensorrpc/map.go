package tensorrpc

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
)

// Map is [Client.Pull] with no copy at all where that is possible: over a Unix
// socket the server hands over read-only descriptors of its files, and the tensors
// are views of their mappings. That takes the same time at any size. It needs a
// caller who may read the whole of each file, and tensors that lie there as they
// are asked for: unconverted, and whole or a range of rows. Otherwise Map pulls,
// as it does with [WithVersion], [WithArena] or [WithDestination].
//
// Close the model. Mapped tensors are valid until then even if the server is gone,
// are read-only, have the alignment that they have in the file, and share the
// hazards of package [mmap].
func (c *Client) Map(ctx context.Context, opts ...Option) (*Model, error) {
	config, err := newConfig("Map", usePull|useArena|useDestination, opts)
	if err != nil {
		return nil, err
	}
	if config.version == "" && config.destination == nil && config.arena == nil {
		m, err := handedOver(ctx, c.servers[0].conn, config)
		if !canStream(err) {
			return m, failed(c.servers[0].nameInError(err))
		}
		config.warnf("streaming, since no file was handed over: %v", err)
	}
	m, err := c.pull(ctx, config)
	return m, failed(err)
}

// errNoFile reports a descriptor that did not arrive or cannot be mapped, as when a
// proxy relays the socket.
var errNoFile = errors.New("no descriptor came that can be mapped")

// canStream reports whether a pull may succeed where a hand-over gave err.
func canStream(err error) bool {
	code := rpc.CodeOf(err)
	return code == rpc.Unimplemented || code == rpc.PermissionDenied || code == rpc.Unavailable || errors.Is(err, errNoFile)
}

func handedOver(ctx context.Context, conn *rpc.Client, config *config) (*Model, error) {
	var files []*os.File
	defer func() {
		for _, f := range files {
			f.Close()
		}
	}()
	opts := append(slices.Clip(config.call), rpc.WithFileReceiver(func(f *os.File) { files = append(files, f) }))
	call, err := msg.TensorStoreMapMethod.Call(ctx, conn, &msg.MapRequest{Tensors: config.selections, Dtype: text(config.dtype)}, opts...)
	if err != nil {
		return nil, err
	}
	first, err := readHandOver(call)
	call.Close()
	if err != nil {
		return nil, err
	}
	if len(files) != len(first.Files) {
		return nil, errNoFile
	}
	listing, err := decodeListing(first.Listing)
	if err != nil {
		return nil, err
	}
	if err := config.checkSize(listing.Size(), math.MaxInt64); err != nil {
		return nil, err
	}
	m := newModel(listing)
	for len(files) > 0 && err == nil {
		err = m.adopt(files[0], first.Files[len(m.mappings)])
		files = files[1:]
	}
	if err == nil {
		err = m.locate(listing, first.Places)
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	config.warnUnconverted(listing)
	config.report(listing.Size(), listing.Size())
	return m.index(), nil
}

// readHandOver reads the whole call, and returns its first frame.
func readHandOver(call *rpc.ServerStreamCall[msg.MapResponse]) (*msg.MapResponse, error) {
	first, err := call.Receive()
	if err == nil && (first.Listing == nil || len(first.Places) != len(first.Listing.Tensors) || len(first.Files) > len(first.Places)) {
		return nil, corruptf("the server's places do not match its tensors")
	}
	for i := 0; err == nil && i < len(first.Files); i++ {
		err = call.ReceiveFunc(skipFrame)
	}
	if ended(err) {
		return nil, corruptf("the hand-over ended early")
	}
	if err != nil {
		return nil, err
	}
	return first, atEnd(call.ReceiveFunc(skipFrame))
}

// adopt maps f, and takes it over. The mapping notices only later writes, so the
// server's stamp covers the time since its own last check.
func (m *Model) adopt(f *os.File, served msg.FileStamp) error {
	mapping, err := mmap.FromFile(f, mmap.WithMode(mmap.ModeMap))
	if err != nil {
		return errors.Join(errNoFile, err)
	}
	m.mappings = append(m.mappings, mapping)
	now, err := stampOf(f)
	if err == nil && now != served {
		return fmt.Errorf("%w: a file was written to while it was being handed over", ErrChanged)
	}
	return err
}

func stampOf(f *os.File) (msg.FileStamp, error) {
	info, err := f.Stat()
	if err != nil {
		return msg.FileStamp{}, err
	}
	return msg.FileStamp{Size: info.Size(), Modified: info.ModTime().UnixNano()}, nil
}

// locate points each tensor at its place.
func (m *Model) locate(l *Listing, places []msg.Place) error {
	for i, place := range places {
		size := uint64(l.Tensors[i].Size())
		if size == 0 {
			continue
		}
		var data []byte
		if uint64(place.File) < uint64(len(m.mappings)) {
			data = m.mappings[place.File].Bytes()
		}
		if have := uint64(len(data)); place.Offset > have || size > have-place.Offset {
			return corruptf("tensor %q lies outside the file that was handed over", l.Tensors[i].Name)
		}
		m.Tensors[i].Data = data[place.Offset:][:size:size]
	}
	return nil
}
