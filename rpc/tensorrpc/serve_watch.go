package tensorrpc

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/scratch"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	// heartbeatInterval lets a watcher tell an idle server from a frozen one, and keeps
	// proxies from closing the call.
	heartbeatInterval = 10 * time.Second
	patchFrameSize    = 256 << 10
)

func (h handlers) Watch(ctx context.Context, _ *msg.WatchRequest, stream *rpc.ServerStream[msg.VersionInfo]) error {
	type described struct {
		info *msg.VersionInfo
		err  error
	}
	heartbeat := time.NewTicker(heartbeatInterval)
	defer heartbeat.Stop()
	start := make(chan struct{})
	close(start)
	var changed, next <-chan struct{} = start, nil
	ready := make(chan described, 1)
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-h.stopping:
			return rpc.Errorf(rpc.Unavailable, "the server is shutting down")
		case <-heartbeat.C:
			if err := stream.Send(&msg.VersionInfo{Heartbeat: wire.Some(true)}); err != nil {
				return err
			}
		case <-changed:
			var o *offer
			changed = nil
			o, next = h.feed.acquire()
			go func() { // describing may take a pass over the files
				info, err := h.describe(context.Background(), o)
				ready <- described{info, err}
			}()
		case d := <-ready:
			if d.err == nil {
				d.err = stream.Send(d.info)
			}
			if changed = next; d.err != nil {
				return d.err
			}
		}
	}
}

// describe returns the frame for an offer, which may be nil, and releases its set.
func (h handlers) describe(ctx context.Context, o *offer) (*msg.VersionInfo, error) {
	if o == nil {
		h.mu.RLock()
		defer h.mu.RUnlock()
		if h.current == nil {
			return nil, errClosed
		}
		return &msg.VersionInfo{}, nil
	}
	defer o.set.Release()
	if err := o.describe(ctx); err != nil {
		return nil, withoutFolders(status(err), o.set.Paths())
	}
	return encodeVersion(o.version), nil
}

func (h handlers) Patch(ctx context.Context, req *msg.PatchRequest, stream *rpc.ServerStream[msg.PatchFrame]) error {
	result, err := parseDigest(req.Result.Value)
	var base store.Digest
	if err == nil && req.Base.Set {
		base, err = parseDigest(req.Base.Value)
	}
	if err != nil {
		return badRequest("%w", err)
	}
	o, _ := h.feed.acquire()
	if o == nil {
		return status(fmt.Errorf("%w: the server has nothing to serve", repo.ErrNoVersion))
	}
	out := patchSender{stream: stream, access: h.access(ctx)}
	file, done, err := out.sendWhole(ctx, o, result, base)
	if err != nil {
		err = withoutFolders(status(err), o.set.Paths())
	}
	o.set.Release() // a slow reader of patches does not keep a version in memory
	if done || err != nil {
		return err
	}
	if o.follower == nil || out.sendChain(ctx, o, file, base) != nil {
		// Whatever kept the patches from the caller, the whole file is what it should ask for.
		return status(repo.ErrUnknownBase)
	}
	return nil
}

// A patchSender is the server's side of one call of Patch.
type patchSender struct {
	stream *rpc.ServerStream[msg.PatchFrame]
	access catalog.Access
}

// sendWhole finds the file that has the digest result. It answers the call, and reports
// done, unless that takes patches from base.
func (s patchSender) sendWhole(ctx context.Context, o *offer, result, base store.Digest) (file repo.File, done bool, err error) {
	if err := o.describe(ctx); err != nil {
		return file, false, err
	}
	i := slices.IndexFunc(o.version.Files, func(f repo.File) bool { return f.Digest == result })
	if i < 0 {
		return file, false, fmt.Errorf("%w: the server holds no file with the digest %s", repo.ErrNoVersion, result)
	}
	if file = o.version.Files[i]; base != (store.Digest{}) {
		return file, base == result, nil
	}
	if slices.ContainsFunc(o.sources[i].Tensors(), func(t store.Info) bool { return !s.access.Allows(t.Name) }) {
		return file, false, rpc.Errorf(rpc.PermissionDenied, "a follower needs access to every tensor")
	}
	return file, true, s.send(func(w io.Writer) error {
		_, err := patch.Diff(ctx, w, patch.Memory(nil, nil), o.sources[i])
		return preferChange(err, o.set.Unchanged)
	})
}

// sendChain sends the follower's patches from base.
func (s patchSender) sendChain(ctx context.Context, o *offer, file repo.File, base store.Digest) error {
	for r, err := range o.follower.Patches(ctx, o.version, file, base) {
		if err == nil {
			err = s.sendPatch(ctx, r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// sendPatch sends a patch, unless it names a tensor that is hidden from the caller.
func (s patchSender) sendPatch(ctx context.Context, r io.Reader) error {
	if s.access != nil {
		held, ok := r.(*io.SectionReader)
		if !ok {
			spool, err := scratch.Read(r, "")
			if err != nil {
				return err
			}
			defer spool.Close()
			held = io.NewSectionReader(spool, 0, spool.Size())
		}
		p, err := patch.Open(ctx, held, held.Size())
		if err != nil {
			return err
		}
		summary := p.Summary()
		if slices.ContainsFunc(summary.Tensors, func(t patch.Change) bool { return !s.access(t.Name) }) ||
			slices.ContainsFunc(summary.Removed, func(name string) bool { return !s.access(name) }) {
			return repo.ErrUnknownBase
		}
		r = held
	}
	return s.send(func(w io.Writer) error { _, err := io.Copy(w, r); return err })
}

// send sends what write writes as one patch.
func (s patchSender) send(write func(io.Writer) error) error {
	w := bufio.NewWriterSize(s, patchFrameSize)
	if err := write(w); err != nil {
		return err
	}
	if err := w.Flush(); err != nil {
		return err
	}
	return s.stream.Send(&msg.PatchFrame{Last: true})
}

// Write sends a part of a patch.
func (s patchSender) Write(p []byte) (n int, err error) {
	for part := range slices.Chunk(p, patchFrameSize) {
		if err := s.stream.Send(&msg.PatchFrame{Data: part}); err != nil {
			return n, err
		}
		n += len(part)
	}
	return n, nil
}
