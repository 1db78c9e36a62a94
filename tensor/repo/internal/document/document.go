// Package document reads and writes the pointer and the manifests of a repository.
// docs/repository-format.md specifies them.
package document

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// The limits of the format.
const (
	MaxSize    = 64 << 20
	MaxNumber  = 9_999_999_999
	MaxFiles   = 65_536
	MaxPatches = 1024
)

// The extensions of objects.
const (
	ManifestExt = "manifest"
	SnapshotExt = "tbop"
	PatchExt    = "patch"
)

// Objects is the folder of all objects.
const Objects = "objects"

const formatVersion = "1"

// encode returns the document whose JSON is v.
func encode(magic string, v any) ([]byte, error) {
	body, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	body = append(body, '\n')
	data := append(fmt.Appendf(nil, "%s %s %016x\n", magic, formatVersion, xxh3.Hash(body)), body...)
	return data, checkSize(data)
}

func checkSize(data []byte) error {
	if len(data) > MaxSize {
		return fmt.Errorf("%w: a repository's pointer or manifest has at most %d bytes", store.ErrLimit, MaxSize)
	}
	return nil
}

// decode checks a document's first line, and reads its JSON into v.
func decode(magic string, data []byte, v any) error {
	if err := checkSize(data); err != nil {
		return err
	}
	line, body, _ := bytes.Cut(data, []byte("\n"))
	fields := strings.Split(string(line[:min(len(line), 100)]), " ")
	if len(fields) < 2 || fields[0] != magic {
		return fmt.Errorf("it does not start with %q", magic)
	}
	if version, err := strconv.ParseUint(fields[1], 10, 32); err == nil && version > 1 {
		return fmt.Errorf("%w: it has format version %d, and this release reads version %s", errors.ErrUnsupported, version, formatVersion)
	}
	if string(line) != fmt.Sprintf("%s %s %016x", magic, formatVersion, xxh3.Hash(body)) {
		return errors.New("it fails its checksum")
	}
	if !utf8.Valid(body) {
		return errors.New("it is not UTF-8")
	}
	return json.Unmarshal(body, v)
}

// decodeList decodes an array one element at a time, and checks each as it comes. So a
// document of many empty elements cannot take more memory than a valid one.
func decodeList[T any](data []byte, what string, limit int, check func(*T) error) (list []T, err error) {
	d := json.NewDecoder(bytes.NewReader(data))
	if token, err := d.Token(); err != nil || token == nil {
		return nil, err
	} else if token != json.Delim('[') {
		return nil, fmt.Errorf("its %s are not an array", what)
	}
	for d.More() {
		if len(list) == limit {
			return nil, fmt.Errorf("%w: more than %d %s", store.ErrLimit, limit, what)
		}
		var element T
		if err := d.Decode(&element); err != nil {
			return nil, err
		}
		if err := check(&element); err != nil {
			return nil, err
		}
		list = append(list, element)
	}
	return list, nil
}

// A Name is the name of an object.
type Name string

var objectName = regexp.MustCompile(`^objects/[0-9]{10}-[0-9a-f]{16}\.(manifest|tbop|patch)$`)

// NewName returns a name that no other object has, for the version of that number.
func NewName(number int64, ext string) Name {
	var random [8]byte
	rand.Read(random[:])
	return Name(fmt.Sprintf("%s/%010d-%x.%s", Objects, number, random, ext))
}

// Valid reports whether n is the name of an object.
func (n Name) Valid() bool { return objectName.MatchString(string(n)) }

// Number returns the number of the version for which a valid name was made.
func (n Name) Number() int64 {
	number, _ := strconv.ParseInt(string(n[len(Objects)+1:][:10]), 10, 64)
	return number
}

func (n Name) check(ext string) error {
	if !n.Valid() || !strings.HasSuffix(string(n), "."+ext) || n.Number() == 0 {
		return fmt.Errorf("%.100q is not the name of a .%s object", n, ext)
	}
	return nil
}

// A Digest is a [store.Digest] that JSON holds in hexadecimal.
type Digest store.Digest

// MarshalText implements [encoding.TextMarshaler].
func (d Digest) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, d[:]), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Digest) UnmarshalText(text []byte) error {
	if len(text) == 2*len(d) {
		if _, err := hex.Decode(d[:], text); err == nil {
			return nil
		}
	}
	return fmt.Errorf("%.100q is not a digest", text)
}
