package catalog

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// The digest of a remote file takes a download of all of it, unless the file stores it.
// So a set of such files is served under an origin version, which is "origin-", a hash of
// the objects' names, "-", and a hash of their versions and of the listing. Equal origin
// versions mean equal content. Different ones may have equal content too.
const originPrefix = "origin-"

// IsOrigin reports whether version is an origin version.
func IsOrigin(version string) bool { return strings.HasPrefix(version, originPrefix) }

// SameObjects reports whether both are origin versions, of objects with the same names.
func SameObjects(a, b string) bool {
	return IsOrigin(a) && IsOrigin(b) && a[:strings.LastIndex(a, "-")] == b[:strings.LastIndex(b, "-")]
}

// ServedVersion returns the set's origin version if it has one, and otherwise its Version.
func (s *Set) ServedVersion(ctx context.Context) (string, error) {
	if version := s.origin(); version != "" {
		return version, nil
	}
	return s.Version(ctx)
}

// OriginVersion returns the set's origin version, or "" unless all its tensors are in
// remote files that have versions, and one of those stores no digest.
func (s *Set) OriginVersion() string { return s.origin() }

func (s *Set) findOrigin() string {
	if !slices.ContainsFunc(s.parts.Files, func(f *store.File) bool { return f.Format() != store.Tbop }) {
		return ""
	}
	objects := map[string]bool{}
	var content xxh3.Hasher
	for _, e := range s.Sorted() {
		if e.Table == nil {
			return ""
		}
		object, version := storeseam.Of(e.Table).Identity()
		if version == "" {
			return ""
		}
		objects[object] = true
		fmt.Fprintf(&content, "%q %q %q %s %d\n", object, version, e.Name, e.DType, []int64(e.Shape))
	}
	if len(objects) == 0 {
		return ""
	}
	for _, key := range slices.Sorted(maps.Keys(s.Metadata)) {
		fmt.Fprintf(&content, "%q=%q\n", key, s.Metadata[key])
	}
	names := xxh3.HashString(fmt.Sprintf("%q", slices.Sorted(maps.Keys(objects))))
	return fmt.Sprintf("%s%016x-%x", originPrefix, names, content.Sum128().Bytes())
}
