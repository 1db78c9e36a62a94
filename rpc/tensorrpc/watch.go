package tensorrpc

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"iter"
	"math"
	"time"

	"github.com/tensorbop/tensorbop/internal/backoff"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	// followSilence is for how long a followed server may say nothing.
	followSilence = 3 * heartbeatInterval
	// The waits before a watch is started again. A follower must notice within 2 s that its
	// server is back.
	firstRewatch = 50 * time.Millisecond
	lastRewatch  = time.Second
	// maxVersionFiles is the most files in a version, as in a repository.
	maxVersionFiles = 65_536
)

// Watch yields the server's current version, and then each one that replaces it, until ctx
// ends. With [Client.Patches] it makes the client a [repo.Origin], which says more. A server
// of a release without Watch gives [rpc.NotFound].
func (c *Client) Watch(ctx context.Context) iter.Seq2[repo.Version, error] {
	return func(yield func(repo.Version, error) bool) {
		for failures := 1; ; failures++ {
			more := true
			err := c.tryReplicas(ctx, func(ctx context.Context, conn *rpc.Client) error {
				return watchOne(ctx, conn, func(v repo.Version, err error) bool {
					failures, more = 1, yield(v, failed(err))
					return more
				})
			})
			if !more || ctx.Err() != nil || !yield(repo.Version{}, err) ||
				!backoff.Sleep(ctx, nil, backoff.Delay(failures, firstRewatch, lastRewatch)) {
				return
			}
		}
	}
}

// watchOne runs one call of Watch. It returns nil only if yield has asked it to.
func watchOne(ctx context.Context, conn *rpc.Client, yield func(repo.Version, error) bool) error {
	ctx, dog := startWatchdog(ctx, followSilence)
	defer dog.close()
	call, err := msg.TensorStoreWatchMethod.Call(ctx, conn, &msg.WatchRequest{})
	if err != nil {
		return dog.stop(err)
	}
	defer call.Close()
	for {
		dog.start()
		info, err := call.Receive()
		switch err = dog.stop(err); {
		case ended(err):
			return rpc.Errorf(rpc.Unavailable, "the server has ended the watch")
		case err != nil:
			return err
		case info.Heartbeat.Value:
		case len(info.Files) == 0:
			if !yield(repo.Version{}, fmt.Errorf("%w: the server has nothing to serve yet", repo.ErrNoVersion)) {
				return nil
			}
		default:
			if v, err := decodeVersion(info); err != nil || !yield(v, nil) {
				return err
			}
		}
	}
}

// Patches yields the patches from base to a file of the server's current version, as
// [repo.Origin] describes. If the server has moved on, the error matches [repo.ErrNoVersion].
// To apply them, use [repo.Fetch] or [repo.NewFollower].
func (c *Client) Patches(ctx context.Context, _ repo.Version, file repo.File, base store.Digest) iter.Seq2[io.Reader, error] {
	req := &msg.PatchRequest{Result: wire.Some(file.Digest.String())}
	if base != (store.Digest{}) {
		req.Base = wire.Some(base.String())
	}
	return func(yield func(io.Reader, error) bool) {
		var r patchReader
		defer r.close()
		err := c.tryReplicas(ctx, func(ctx context.Context, conn *rpc.Client) error { return r.open(ctx, conn, req) })
		for err == nil && r.frame != nil {
			if !yield(&r, nil) {
				return
			}
			if _, err = r.WriteTo(io.Discard); err == nil {
				err = failed(r.receive())
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

// A patchReader reads a call of Patch, and gives io.EOF at the end of each patch.
type patchReader struct {
	call  *rpc.ServerStreamCall[msg.PatchFrame]
	dog   *watchdog
	frame *msg.PatchFrame // what is left of it; nil once the call has ended
}

func (r *patchReader) open(ctx context.Context, conn *rpc.Client, req *msg.PatchRequest) (err error) {
	r.close()
	ctx, r.dog = startWatchdog(ctx, followSilence)
	if r.call, err = msg.TensorStorePatchMethod.Call(ctx, conn, req, rpc.WithReuse()); err != nil {
		return r.dog.stop(err)
	}
	return r.receive()
}

func (r *patchReader) close() {
	if r.call != nil {
		r.call.Close()
	}
	if r.dog != nil {
		r.dog.close()
	}
	*r = patchReader{}
}

func (r *patchReader) receive() (err error) {
	r.dog.start()
	r.frame, err = r.call.Receive()
	if err = r.dog.stop(err); ended(err) {
		return nil
	}
	return err
}

// next makes the frame one that has data, or returns io.EOF.
func (r *patchReader) next() error {
	for r.frame != nil && len(r.frame.Data) == 0 {
		if r.frame.Last {
			return io.EOF
		}
		if err := r.receive(); err != nil {
			return failed(err)
		}
	}
	if r.frame == nil {
		return failed(corruptf("the call ended within a patch"))
	}
	return nil
}

func (r *patchReader) Read(p []byte) (int, error) {
	if err := r.next(); err != nil {
		return 0, err
	}
	n := copy(p, r.frame.Data)
	r.frame.Data = r.frame.Data[n:]
	return n, nil
}

func (r *patchReader) WriteTo(w io.Writer) (total int64, err error) {
	for err = r.next(); err == nil; err = r.next() {
		n, err := w.Write(r.frame.Data)
		if total, r.frame.Data = total+int64(n), r.frame.Data[n:]; err != nil {
			return total, err
		}
	}
	if ended(err) {
		err = nil
	}
	return total, err
}

func parseDigest(text string) (d store.Digest, err error) {
	if len(text) == 2*len(d) {
		if _, err := hex.Decode(d[:], []byte(text)); err == nil && d != (store.Digest{}) {
			return d, nil
		}
	}
	return store.Digest{}, fmt.Errorf("%.80q is not a digest", text)
}

func encodeVersion(v repo.Version) *msg.VersionInfo {
	info := &msg.VersionInfo{Digest: wire.Some(v.Digest.String())}
	if v.Number != 0 {
		info.Number, info.Parent, info.Time = wire.Some(uint64(v.Number)), wire.Some(uint64(v.Parent)), wire.Some(v.Time.UnixNano())
		info.Metadata = wire.MapOf(v.Metadata)
	}
	for _, f := range v.Files {
		info.Files = append(info.Files, msg.VersionFile{Name: wire.Some(f.Name), Digest: wire.Some(f.Digest.String()), Size: wire.Some(uint64(f.Size))})
	}
	return info
}

func decodeVersion(info *msg.VersionInfo) (v repo.Version, err error) {
	v = repo.Version{Number: int64(info.Number.Value), Parent: int64(info.Parent.Value)}
	if len(info.Metadata) > 0 {
		v.Metadata = info.Metadata.ToMap()
	}
	if info.Time.Set {
		v.Time = time.Unix(0, info.Time.Value).UTC()
	}
	if v.Digest, err = parseDigest(info.Digest.Value); err != nil {
		return repo.Version{}, corruptf("the server's version: %w", err)
	}
	if v.Number < 0 || v.Parent < 0 || len(info.Files) > maxVersionFiles {
		return repo.Version{}, corruptf("the server's version has an impossible number, or more than %d files", maxVersionFiles)
	}
	seen := map[string]bool{}
	for _, m := range info.Files {
		f := repo.File{Name: m.Name.Value, Size: int64(m.Size.Value)}
		if f.Digest, err = parseDigest(m.Digest.Value); err != nil || seen[f.Name] || m.Size.Value > math.MaxInt64/maxVersionFiles {
			return repo.Version{}, corruptf("the server's version has the file %.80q twice, or with an impossible digest or size", f.Name)
		}
		seen[f.Name], v.Files = true, append(v.Files, f)
	}
	return v, nil
}
