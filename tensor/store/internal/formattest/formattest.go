// Package formattest holds what the tests of the format parsers share.
package formattest

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// Options returns limits that are small enough for fuzzing.
func Options() format.Options {
	return format.Options{Name: "t", MaxHeader: 1 << 20, MaxTensors: 1000, MaxDecoded: 16 << 20}
}

// A Parser is the Read of a format.
type Parser func(*source.Reader, format.Options) (*format.Contents, error)

// Parsed is a file's contents, with the bytes of every tensor.
type Parsed struct {
	*format.Contents
	Tensors []tensor.Tensor
	Keys    []string // of the last tensor
}

// memory is a source that does not lend its bytes, and lent is one that does.
type (
	memory []byte
	lent   struct{ memory }
)

func (m memory) Size() int64                           { return int64(len(m)) }
func (m memory) Stamp(context.Context) (string, error) { return "", nil }
func (m memory) Close() error                          { return nil }
func (l lent) Bytes() []byte                           { return l.memory }

func (m memory) ReadAt(_ context.Context, p []byte, offset int64) error {
	copy(p, m[offset:][:len(p)])
	return nil
}

// Read parses data, which it lends to the parser.
func Read(read Parser, data []byte, o format.Options) (*Parsed, error) {
	return parse(read, lent{data}, data, o)
}

func parse(read Parser, s source.Source, data []byte, o format.Options) (*Parsed, error) {
	in, err := source.NewReader(context.Background(), s)
	if err != nil {
		return nil, err
	}
	c, err := read(in, o)
	if err != nil {
		return nil, err
	}
	p := &Parsed{Contents: c}
	for _, e := range c.Tensors {
		if e.Data == nil {
			e.Data = data[e.Offset : e.Offset+e.Size : e.Offset+e.Size]
		}
		p.Tensors, p.Keys = append(p.Tensors, e.Tensor), e.Keys
	}
	return p, nil
}

// Fuzz checks that whatever read accepts is a sound set of tensors, and the same
// from a source that does not lend its bytes.
func Fuzz(f *testing.F, detect func([]byte) bool, read Parser, seeds ...[]byte) {
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if !detect(data) {
			return
		}
		before := slices.Clone(data)
		c, err := Read(read, data, Options())
		require.Equal(t, before, data, "the input is read-only")
		fetched, fetchErr := parse(read, memory(data), data, Options())
		if err != nil {
			require.Error(t, fetchErr)
			return
		}
		if !errors.Is(fetchErr, format.ErrLimit) { // what is fetched counts as memory too
			require.NoError(t, fetchErr)
			require.Equal(t, c.Tensors, fetched.Tensors)
		}
		for _, got := range c.Tensors {
			require.NoError(t, got.Validate())
			require.True(t, utf8.ValidString(got.Name))
			if c.Keys != nil {
				require.Len(t, c.Keys, int(got.Shape[0]))
			}
		}
		for key, value := range c.Metadata {
			require.True(t, utf8.ValidString(key) && utf8.ValidString(value))
		}
		if c.Verify != nil {
			_ = c.Verify()
		}
	})
}

// Open opens content as a file of the given name, until the test ends.
func Open(t *testing.T, name string, content []byte, opts ...store.Option) (*store.File, error) {
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, content, 0o600))
	f, err := store.Open(path, opts...)
	if err == nil {
		t.Cleanup(func() { assert.NoError(t, f.Close()) })
	}
	return f, err
}

// Python runs a script in dir.
func Python(t *testing.T, dir, script string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Python(t), "-c", script)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
}

// A summary is a tensor's entry in an expected.json.
type summary struct {
	Name   string
	DType  tensor.DType
	Shape  []int64
	Bytes  int
	SHA256 string
}

// MatchExpected checks that the files in dir with one of the extensions, of
// which there is at least one, hold what its expected.json lists for them.
func MatchExpected(t *testing.T, dir string, extensions []string, opts ...store.Option) {
	text, err := os.ReadFile(filepath.Join(dir, "expected.json"))
	require.NoError(t, err)
	var expected map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(text, &expected))
	files := 0
	for name, entry := range expected {
		if !slices.Contains(extensions, filepath.Ext(name)) {
			continue
		}
		files++
		f, err := store.Open(filepath.Join(dir, name), opts...)
		if entry[0] != '[' {
			require.Error(t, err, "%s is to be refused: %s", name, entry)
			continue
		}
		require.NoError(t, err)
		var want []summary
		require.NoError(t, json.Unmarshal(entry, &want))
		assert.ElementsMatch(t, want, summarize(t, f), name)
		require.NoError(t, f.Verify())
		require.NoError(t, f.Close())
	}
	require.Positive(t, files)
}

func summarize(t *testing.T, f *store.File) (all []summary) {
	for _, info := range f.Tensors() {
		got, err := f.Tensor(info.Name)
		require.NoError(t, err)
		all = append(all, summary{got.Name, got.DType, append([]int64{}, got.Shape...), len(got.Data), fmt.Sprintf("%x", sha256.Sum256(got.Data))})
	}
	return all
}
