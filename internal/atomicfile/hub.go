package atomicfile

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// The Hugging Face cache has a folder for each repository. Its "blobs" holds the
// files, each named by its Git or SHA-256 hash, and its "snapshots" holds a folder
// of links to them for each revision.
var (
	repositoryName = regexp.MustCompile(`^(model|dataset|space|kernel)s--.`)
	blobName       = regexp.MustCompile(`^([0-9a-f]{40}|[0-9a-f]{64})$`)
)

type blobError struct{}

func (blobError) Error() string {
	return "this is a file of the Hugging Face cache, which is named by its hash and shared between revisions: write outside the cache"
}

func (blobError) Unwrap() error { return fs.ErrPermission }

// isBlob reports whether name in dir, which is empty or ends in a separator, is a
// blob of the Hugging Face cache. A repository whose folder was renamed is
// recognized by its layout.
func isBlob(dir, name string) bool {
	parent, folder := filepath.Split(strings.TrimRight(filepath.FromSlash(dir), separator))
	if folder != "blobs" {
		return false
	}
	repository, err := realDir(parent)
	if err != nil {
		return false
	}
	if repositoryName.MatchString(filepath.Base(repository)) {
		return true
	}
	snapshots, err := os.Stat(repository + "snapshots")
	return err == nil && snapshots.IsDir() && blobName.MatchString(name)
}
