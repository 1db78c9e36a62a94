package folder

import (
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/internal/source"
)

// Settings adjust how remote objects are read. The zero value gives the defaults.
type Settings struct {
	// Ranges is how many ranges one long read has in flight, and RangeSize their size.
	Ranges    int
	RangeSize int64
	// Client, if set, is the *http.Client for web servers, and Bucket the *s3.Client.
	// This package links neither type.
	Client, Bucket any
	// MaxUnsized bounds an object whose size the server does not announce, so that an
	// endless reply cannot fill the disk.
	MaxUnsized int64
	// TimeUnit, if set, stands for a second in the waits between attempts.
	TimeUnit time.Duration
	// Wrap, if set, takes over each remote source that package store opens.
	Wrap func(location string, s source.Source) source.Source
}

// A Scheme takes a URL apart: into a folder, and the name in it that the URL stands for.
// That name is empty or ends in "/" where the URL can only be a folder's.
type Scheme func(ctx context.Context, url string, s Settings) (root Folder, name string, err error)

var schemes = map[string]Scheme{}

// Register adds a URL scheme. Call it from init.
func Register(name string, s Scheme) { schemes[name] = s }

// packageOf names the package that registers each scheme.
var packageOf = map[string]string{
	"s3": "tensor/remote/s3", "hf": "tensor/remote",
	"http": "tensor/remote", "https": "tensor/remote", "file+http": "tensor/remote", "file+https": "tensor/remote",
}

// fileExtensions tell a file on a web server from a Bebop server.
var fileExtensions = []string{
	".tbop", ".safetensors", ".gguf", ".npy", ".npz", ".json", ".vec", ".txt", ".csv", ".tsv", ".bin",
	".parquet", ".arrow", ".feather",
}

// SchemeOf returns the scheme of a URL in lower case, or "" for a path.
func SchemeOf(location string) string {
	scheme, _, ok := strings.Cut(location, "://")
	if !ok || strings.ContainsAny(scheme, `/\.`) {
		return ""
	}
	return strings.ToLower(scheme)
}

// IsRemote reports whether location is the URL of a file or a folder, as opposed to a
// path or a Bebop server's URL.
func IsRemote(location string) bool {
	scheme := SchemeOf(location)
	if scheme != "http" && scheme != "https" {
		return packageOf[scheme] != ""
	}
	_, rest, _ := strings.Cut(Redact(location), "://")
	return strings.Contains(rest, "/") && HasFileExtension(rest)
}

// HasFileExtension reports whether name ends as that of a tensor file or a table does.
func HasFileExtension(name string) bool {
	return slices.Contains(fileExtensions, strings.ToLower(path.Ext(name)))
}

// Redact returns a location as it may be printed: a web address loses its user, its
// password and its query, which may hold a signature.
func Redact(location string) string {
	if !strings.Contains(SchemeOf(location), "http") {
		return location
	}
	if i := strings.IndexAny(location, "?#"); i >= 0 {
		location = location[:i]
	}
	scheme, rest, _ := strings.Cut(location, "://")
	host, _, _ := strings.Cut(rest, "/")
	return scheme + "://" + rest[strings.LastIndex(host, "@")+1:]
}

// NamesFolder reports whether location ends in a separator, and so cannot be a file's.
func NamesFolder(location string) bool {
	return strings.HasSuffix(Redact(location), "/") || strings.HasSuffix(location, string(filepath.Separator))
}

// At returns the folder at a location. A local one need not exist yet.
func At(ctx context.Context, location string) (Folder, error) { return Settings{}.At(ctx, location) }

// At is [At] with these settings.
func (s Settings) At(ctx context.Context, location string) (Folder, error) {
	if SchemeOf(location) == "" {
		if location == "" {
			return nil, errors.New("the folder's path is empty")
		}
		return Local(location), nil
	}
	root, name, err := s.locate(ctx, location)
	if err != nil {
		return nil, err
	}
	return Sub(root, name), nil
}

// Split returns the folder that holds the object at a location, and the object's name in
// it. The name is empty if the location can only be a folder's, which is then returned.
func (s Settings) Split(ctx context.Context, location string) (dir Folder, name string, err error) {
	if SchemeOf(location) == "" {
		parent, name := filepath.Split(location)
		return Local(parent), name, nil
	}
	root, name, err := s.locate(ctx, location)
	if err != nil {
		return nil, "", err
	}
	parent, name := path.Split(name)
	return Sub(root, parent), name, nil
}

func (s Settings) locate(ctx context.Context, url string) (Folder, string, error) {
	scheme := SchemeOf(url)
	switch {
	case schemes[scheme] != nil:
		return schemes[scheme](ctx, url, s)
	case packageOf[scheme] != "":
		return nil, "", fmt.Errorf("%s: %w: for %s:// the program must import github.com/tensorbop/tensorbop/%s", Redact(url), errors.ErrUnsupported, scheme, packageOf[scheme])
	}
	return nil, "", fmt.Errorf("%s: %w: the URL of a file or a folder starts with s3://, hf://, http:// or https://", Redact(url), errors.ErrUnsupported)
}

// OpenFile opens the object at a location.
func OpenFile(ctx context.Context, location string) (source.Source, error) {
	dir, name, err := Settings{}.Split(ctx, location)
	if err != nil {
		return nil, err
	}
	if name == "" {
		return nil, fmt.Errorf("%s: a folder, not a file", Redact(location))
	}
	return dir.Open(ctx, name)
}
