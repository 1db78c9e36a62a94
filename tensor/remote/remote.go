package remote

import (
	"context"
	"net/http"
	"slices"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func init() {
	folder.Register("hf", locateOnHub)
	for _, scheme := range []string{"http", "https", "file+http", "file+https"} {
		folder.Register(scheme, locateOnWeb)
	}
}

// Open opens a tensor file or a model's folder, as [store.Open] does. The source is one of:
//
//	path/to/file, or path/to/folder
//	https://host/path, with or without a query
//	hf://org/name[@revision][/path]
//	s3://bucket/key, or s3://bucket/prefix/
//
// The first part of a split GGUF model stands for the whole. The context bounds opening,
// and every later read that has no context of its own.
func Open(ctx context.Context, source string, opts ...store.Option) (*store.File, error) {
	return store.Open(source, append(slices.Clip(opts), WithContext(ctx))...)
}

// WithContext makes whatever opens files, such as [store.OpenLive], take every source
// that [Open] takes. Given to [store.Create], ctx bounds the upload to a bucket.
func WithContext(ctx context.Context) store.Option { return storeseam.WithSources[store.Option](ctx) }

// WithHTTPClient makes the requests to web servers and the Hub with client, which may
// trust other authorities or add headers. The default keeps an HTTP/1.1 connection for
// each range in flight, and honors HTTPS_PROXY.
func WithHTTPClient(client *http.Client) store.Option {
	return storeseam.WithSettings[store.Option](func(s *folder.Settings) { s.Client = client })
}
