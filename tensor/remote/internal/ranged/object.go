// Package ranged reads an object over HTTP in ranges, each tied to the version that was
// opened. It retries, asks again for a range that crawls, and copes with a server that
// gives no ranges. Its callers supply only the request.
package ranged

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
)

const (
	defaultRanges    = 32
	defaultRangeSize = 8 << 20
	// headSize is what opening reads: enough for the header of most files.
	headSize = 16 << 10
	// firstPatience allows a first request the time for credentials, handshakes and redirects.
	firstPatience = 3
)

// A Request asks for an object.
type Request struct {
	// Range is the value of the header, or empty for the whole object.
	Range string
	// Pin is the version that the reply must be of. It is zero for any.
	Pin Version
}

// A Target is an object, and the means to ask for it.
type Target struct {
	// Name is for errors, and Identity is the object of [source.Remote]. Neither holds a secret.
	Name, Identity string
	// Commit, if set, is a version that the request itself names.
	Commit string
	// Get makes one request. A status of failure is a [*StatusError].
	Get func(context.Context, Request) (*http.Response, error)
	folder.Settings
}

// object is an open Target.
type object struct {
	Target
	size    int64
	version Version
	pace    pace
	pages   pageCache
	spool   spool
	// spooled is set once it is known that ranges cannot be had or trusted.
	spooled atomic.Bool
}

// Open learns the size and version of an object from a GET of its first bytes. It sends
// no HEAD, which a signed URL may not allow.
func Open(ctx context.Context, t Target) (source.Remote, error) {
	o := &object{Target: t}
	o.spool.init(o)
	err := o.probe(ctx)
	if err == nil && o.size < 0 {
		err = o.spool.measure(ctx)
	}
	if err != nil {
		return nil, errors.Join(o.fail(err), o.Close())
	}
	return o, nil
}

// probe leaves the size negative if only reading the whole object can tell it.
func (o *object) probe(ctx context.Context) error {
	request, tries := Request{Range: rangeOf(0, headSize)}, newTries(o.Settings)
	for {
		r, err := o.ask(ctx, request, firstPatience*tries.patience(), &o.pace)
		switch {
		case request.Range != "" && StatusOf(err) == http.StatusRequestedRangeNotSatisfiable: // it is empty
			request.Range = ""
			continue
		case err == nil && r.StatusCode == http.StatusOK:
			o.version, o.size = versionOf(r.Header), r.plainSize()
			return o.spool.adopt(r)
		case err == nil && request.Range == "":
			r.close()
			return fmt.Errorf("the server answered %d to a request for the whole file", r.StatusCode)
		case err == nil:
			if err = o.takeHead(r); errors.Is(err, errNotTheRange) {
				request.Range = ""
				continue
			}
		}
		if err = tries.after(ctx, err); err != nil || tries.done {
			return err
		}
	}
}

func (o *object) takeHead(r *reply) error {
	defer r.close()
	end, size, err := r.span(0)
	if err != nil {
		return err
	}
	head := make([]byte, min(end, headSize))
	if _, err := io.ReadFull(r, head); err != nil {
		return err
	}
	o.size, o.version = size, versionOf(r.Header)
	o.pages.seed(head, size)
	// Two ranges of an object that has no version could be of different content.
	o.spooled.Store(o.Commit == "" && o.version == Version{})
	return nil
}

func rangeOf(from, to int64) string { return fmt.Sprintf("bytes=%d-%d", from, to-1) }

func (o *object) fail(err error) error { return Named(o.Name, err) }

func (o *object) Size() int64 { return o.size }

func (o *object) Identity() (object, version string) {
	if version = cmp.Or(o.Commit, o.version.String()); version != "" {
		version = fmt.Sprint(version, " ", o.size)
	}
	return o.Target.Identity, version
}

func (o *object) Stamp(context.Context) (string, error) {
	_, version := o.Identity()
	return version, nil
}

func (o *object) Close() error { return o.spool.close() }

func (o *object) OpenRange(ctx context.Context, offset, size int64) (io.ReadCloser, error) {
	return o.stream(ctx, offset, size), nil
}

func (o *object) ReadAt(ctx context.Context, p []byte, offset int64) error {
	step := cmp.Or(o.RangeSize, defaultRangeSize)
	switch size := int64(len(p)); {
	case ctx.Err() != nil || size == 0:
		return ctx.Err()
	case size <= maxCachedRead:
		return o.pages.read(ctx, o, p, offset)
	case size <= step || o.spooled.Load():
		return o.fetch(ctx, p, offset)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(cmp.Or(o.Ranges, defaultRanges))
	for at := int64(0); at < int64(len(p)); at += step {
		group.Go(func() error { return o.fetch(ctx, p[at:min(at+step, int64(len(p)))], offset+at) })
	}
	return group.Wait()
}

// fetch fills p with one request, if all goes well.
func (o *object) fetch(ctx context.Context, p []byte, offset int64) error {
	s := o.stream(ctx, offset, int64(len(p)))
	defer s.Close()
	_, err := io.ReadFull(s, p)
	return err
}

// ReadAll returns the whole of an object of at most limit bytes, and the reply's header.
func ReadAll(ctx context.Context, t Target, limit int64) (data []byte, header http.Header, err error) {
	for tries := newTries(t.Settings); !tries.done; {
		var r *reply
		if r, err = t.ask(ctx, Request{}, firstPatience*tries.patience(), nil); err == nil {
			var body io.Reader
			if body, err = r.decoded(); err == nil {
				data, err = folder.ReadAll(body, limit)
			}
			header = r.Header
			r.close()
		}
		if err = tries.after(ctx, err); err != nil {
			return nil, nil, Named(t.Name, err)
		}
	}
	return data, header, nil
}
