package remote

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/remote/internal/ranged"
)

// web is the folder that a URL on a web server lies in. The URL's query goes with every
// file of the folder, as one signature may cover them all.
type web struct {
	readOnly
	settings folder.Settings
	prefix   string   // "file+", if the URL had that
	given    *url.URL // is sent exactly so, since a signature covers its spelling
	dir      string   // its path up to the last slash, escaped
	name     string   // the rest, decoded
}

func locateOnWeb(_ context.Context, location string, s folder.Settings) (folder.Folder, string, error) {
	w := &web{settings: s}
	if strings.HasPrefix(folder.SchemeOf(location), "file+") {
		w.prefix = "file+"
	}
	u, err := url.Parse(location[len(w.prefix):])
	if err != nil || u.Host == "" {
		return nil, "", fmt.Errorf("%s: not a valid URL: it needs a host, and %%25 for each %% that is no escape", folder.Redact(location))
	}
	u.RawQuery, u.Fragment, u.RawFragment = strings.ReplaceAll(u.RawQuery, " ", "%20"), "", ""
	path := "/" + strings.TrimPrefix(u.EscapedPath(), "/")
	w.given, w.dir = u, path[:strings.LastIndex(path, "/")+1]
	w.name, _ = url.PathUnescape(path[len(w.dir):]) // Parse has checked it
	w.readOnly = readOnly{folder.Redact(location), "a web server"}
	return w, w.name, nil
}

func (w *web) urlOf(name string) *url.URL {
	u := *w.given
	if name != w.name {
		u.RawPath = w.dir + escapePath(name)
		u.Path, _ = url.PathUnescape(u.RawPath)
	}
	return &u
}

func escapePath(path string) string { return strings.ReplaceAll(url.PathEscape(path), "%2F", "/") }

func (w *web) Location(name string) string { return w.prefix + w.urlOf(name).String() }

func (w *web) List(_ context.Context, dir string) iter.Seq2[folder.Entry, error] {
	return func(yield func(folder.Entry, error) bool) {
		yield(folder.Entry{}, fmt.Errorf("%s: %w: a web server's folder cannot be listed", folder.Redact(w.Location(dir)), errors.ErrUnsupported))
	}
}

func (w *web) target(name string) ranged.Target {
	l := &link{client: ranged.Client(w.settings), url: w.urlOf(name)}
	return ranged.Target{Name: folder.Redact(w.Location(name)), Identity: identityOf(l.url), Get: l.get, Settings: w.settings}
}

func (w *web) Open(ctx context.Context, name string) (source.Source, error) {
	return ranged.Open(ctx, w.target(name))
}

func (w *web) Read(ctx context.Context, name string, limit int64) ([]byte, string, error) {
	return readWhole(ctx, w.target(name), limit)
}

func readWhole(ctx context.Context, t ranged.Target, limit int64) ([]byte, string, error) {
	data, _, err := ranged.ReadAll(ctx, t, limit)
	if err != nil {
		return nil, "", err
	}
	return data, folder.StampOf(data), nil
}

// signing matches the parameters with which S3, Google, CloudFront and Azure sign a URL.
var signing = regexp.MustCompile(`^(?i:x-amz-[^=]*|x-goog-[^=]*|signature|expires|awsaccesskeyid|googleaccessid|policy|key-pair-id|sig|s[eptvr]|spr|sk[a-z]+)=`)

// identityOf is the same for a URL that has been signed anew. The rest of the query may
// pick the object, and may be a secret too, so it is hashed.
func identityOf(u *url.URL) string {
	identity := folder.Redact(u.String())
	if rest := strings.Join(slices.DeleteFunc(strings.Split(u.RawQuery, "&"), signing.MatchString), "&"); rest != "" {
		identity += fmt.Sprintf("?%x", sha256.Sum256([]byte(rest)))
	}
	return identity
}

// readOnly is the part of a Folder that writes.
type readOnly struct{ location, place string }

func (r readOnly) refuse() error {
	return fmt.Errorf("%s: %w: %s is only read: write to a path or to s3://", r.location, errors.ErrUnsupported, r.place)
}

func (r readOnly) Create(context.Context, string) (folder.Upload, error) { return nil, r.refuse() }
func (r readOnly) Delete(context.Context, string) error                  { return r.refuse() }

func (r readOnly) Swap(context.Context, string, []byte, string) (string, error) {
	return "", r.refuse()
}
