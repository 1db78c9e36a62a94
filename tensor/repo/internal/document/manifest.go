package document

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/store"
)

const manifestMagic = "tensorbop-manifest"

// maxBytes bounds each size, so that no sum of a manifest's sizes overflows.
const maxBytes = math.MaxInt64 / MaxFiles

// A Manifest describes a version, and names the objects that hold it.
type Manifest struct {
	Number   int64             `json:"number"`
	Parent   int64             `json:"parent"`
	Time     time.Time         `json:"time"`
	Metadata map[string]string `json:"metadata,omitempty"`
	Files    files             `json:"files"`

	byName map[string]*File
}

// A File is a file of a version.
type File struct {
	Name     string   `json:"name"`
	Digest   Digest   `json:"digest"`
	Size     int64    `json:"size"`
	Snapshot Snapshot `json:"snapshot"`
	Patches  patches  `json:"patches,omitempty"`
}

// A Snapshot is a whole .tbop file.
type Snapshot struct {
	Object Name   `json:"object"`
	Size   int64  `json:"size"`
	Digest Digest `json:"digest"`
}

// A Patch leads from one digest to another.
type Patch struct {
	Object Name   `json:"object"`
	Size   int64  `json:"size"`
	Base   Digest `json:"base"`
	Result Digest `json:"result"`
}

type (
	files   []File
	patches []Patch
)

func (f *files) UnmarshalJSON(data []byte) (err error) {
	*f, err = decodeList(data, "files", MaxFiles, (*File).check)
	return err
}

func (p *patches) UnmarshalJSON(data []byte) (err error) {
	*p, err = decodeList(data, "patches", MaxPatches, func(p *Patch) error {
		return errors.Join(p.Object.check(PatchExt), checkBytes(p.Size))
	})
	return err
}

func checkBytes(size int64) error {
	if size < 0 || size > maxBytes {
		return fmt.Errorf("%d is not a size", size)
	}
	return nil
}

var fileName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._=-]{0,249}\.tbop$`)

func (f *File) check() error {
	if !fileName.MatchString(f.Name) {
		return fmt.Errorf("%.100q is not the name of a file", f.Name)
	}
	if err := errors.Join(f.Snapshot.Object.check(SnapshotExt), checkBytes(f.Size), checkBytes(f.Snapshot.Size)); err != nil {
		return err
	}
	at := f.Digest
	for _, p := range slices.Backward(f.Patches) {
		if p.Result != at {
			return fmt.Errorf("the patches of %s do not lead to its digest", f.Name)
		}
		at = p.Base
	}
	if f.Digest == (Digest{}) || f.Snapshot.Digest != f.Digest && f.Snapshot.Digest != at {
		return fmt.Errorf("the snapshot of %s does not lead to its digest", f.Name)
	}
	return nil
}

// ParseManifest reads and checks the manifest that has a valid name.
func ParseManifest(name Name, data []byte) (*Manifest, error) {
	m := new(Manifest)
	if err := decode(manifestMagic, data, m); err != nil {
		return nil, err
	}
	switch {
	case m.Number != name.Number():
		return nil, fmt.Errorf("it is that of version %d", m.Number)
	case m.Parent < 0 || m.Parent >= m.Number:
		return nil, fmt.Errorf("version %d cannot have the parent %d", m.Number, m.Parent)
	case len(m.Files) == 0:
		return nil, errors.New("it has no files")
	}
	m.byName = make(map[string]*File, len(m.Files))
	for i := range m.Files {
		f := &m.Files[i]
		if m.byName[f.Name] != nil {
			return nil, fmt.Errorf("it has the file %s twice", f.Name)
		}
		m.byName[f.Name] = f
		for _, object := range f.Objects() {
			if object.Number() > m.Number {
				return nil, fmt.Errorf("it names %s, of a later version", object)
			}
		}
	}
	return m, nil
}

// Encode returns the manifest as a document.
func (m *Manifest) Encode() ([]byte, error) { return encode(manifestMagic, m) }

// File returns a file of a parsed manifest, or nil. The manifest may be nil.
func (m *Manifest) File(name string) *File {
	if m == nil {
		return nil
	}
	return m.byName[name]
}

// Digest returns the digest of the whole version.
func (m *Manifest) Digest() store.Digest {
	if len(m.Files) == 1 {
		return store.Digest(m.Files[0].Digest)
	}
	digests := make([]string, len(m.Files))
	for i, f := range m.Files {
		digests[i] = store.Digest(f.Digest).String()
	}
	slices.Sort(digests)
	return xxh3.HashString128(strings.Join(digests, "\n")).Bytes()
}

// Objects returns the names of the file's snapshot and patches.
func (f *File) Objects() []Name {
	names := []Name{f.Snapshot.Object}
	for _, p := range f.Patches {
		names = append(names, p.Object)
	}
	return names
}

// Replay returns the patches that lead from the snapshot to the file.
func (f *File) Replay() []Patch {
	if f.Snapshot.Digest == f.Digest {
		return nil
	}
	return f.Patches
}

// SizeOf returns the sum of the patches' sizes.
func SizeOf(patches []Patch) (size int64) {
	for _, p := range patches {
		size += p.Size
	}
	return size
}
