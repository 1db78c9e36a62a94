package remote_test

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// sharded writes a model with a shard for each tensor, and returns its folder.
func sharded(t *testing.T, count int, size int64) (dir string, tensors []tensor.Tensor) {
	for i := range count {
		tensors = append(tensors, random(fmt.Sprint("layer.", i), size))
	}
	dir = t.TempDir()
	require.NoError(t, store.Write(dir+"/", tensors, store.WithMaxShardSize(size)))
	return dir, tensors
}

func TestAFolderOpensEverywhere(t *testing.T) {
	s := start(t)
	dir, tensors := sharded(t, 7, 128<<10)
	const prefix = "our models/модель+1%/"
	s.PutDir(t, prefix, dir)
	for _, source := range []string{
		dir, "s3://bucket/" + prefix, "s3://bucket/" + prefix[:len(prefix)-1], "s3://bucket/" + prefix + "model.safetensors.index.json",
		"file+" + s.WebURL(prefix), s.WebURL(prefix + "model.safetensors.index.json"),
	} {
		f := open(t, source)
		holds(t, f, tensors...)
		assert.Equal(t, source, f.Name())
		assert.Len(t, f.Parts(), 8)
	}
	s.Put("one/m.tbop", encoded(t, ".tbop", weights))
	s.Put("one/config.json", []byte("{}"))
	holds(t, open(t, "s3://bucket/one/"), weights)
	s.Put("one/other.gguf", nil)
	assert.ErrorContains(t, refusal(t, "s3://bucket/one/"), `s3://bucket/one/: the folder has 2 candidates, so name one of them: "m.tbop", "other.gguf"`)
	for _, source := range []string{"s3://bucket/none/", "s3://bucket/none", "s3://none/", "file+" + s.WebURL("one/")} {
		assert.ErrorIs(t, refusal(t, source), fs.ErrNotExist, source)
	}
	_, err := store.Open("s3://bucket/one/m.tbop")
	assert.ErrorContains(t, err, "remote.Open")
}

func TestListingReadsOnlyHeadersAndAllAtOnce(t *testing.T) {
	const shards = 20
	s := start(t)
	dir, _ := sharded(t, shards, 256<<10)
	s.PutDir(t, "m/", dir)
	var together sync.WaitGroup
	together.Add(shards)
	var seen atomic.Int64
	s.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		assert.Equal(t, "sig=1", r.URL.RawQuery)
		if n := seen.Add(1); n > 1 && n <= 1+shards {
			together.Done()
			together.Wait()
		}
		next.ServeHTTP(w, r)
	})
	assert.Len(t, open(t, s.WebURL("m/model.safetensors.index.json")+"?sig=1", patient).Tensors(), shards)
	assert.EqualValues(t, 1+shards, s.Requests())
	assert.Less(t, s.Sent(), int64(400<<10))
}

func TestAnIndexLeadsOnlyToItsOwnFolder(t *testing.T) {
	overBoth(t, func(t *testing.T, s *mockstore.Server, url string) {
		index := url[:len(url)-len(key)] + "m/index.json"
		for shard, cause := range map[string]string{
			"../" + key: "outside the index's folder", "/" + key: "outside the index's folder",
			"%2e%2e/" + key: "404", "none.safetensors": `shard "none.safetensors"`,
		} {
			s.Put("m/index.json", fmt.Appendf(nil, `{"weight_map": {"w": %q}}`, shard))
			assert.ErrorContains(t, refusal(t, index), cause)
		}
	})
}

// ggufPart returns a part of a split model, which holds one tensor of 64 bytes a row.
func ggufPart(number, count, tensors int, w tensor.Tensor) []byte {
	le := binary.LittleEndian
	text := func(b []byte, s string) []byte { return append(le.AppendUint64(b, uint64(len(s))), s...) }
	b := le.AppendUint64(le.AppendUint64([]byte("GGUF\x03\x00\x00\x00"), 1), 3)
	for name, value := range map[string]int{"split.no": number, "split.count": count, "split.tensors.count": tensors} {
		b = le.AppendUint16(le.AppendUint32(text(b, name), 2), uint16(value))
	}
	b = le.AppendUint64(le.AppendUint64(le.AppendUint32(text(b, w.Name), 2), 64), uint64(w.Shape[0]))
	b = le.AppendUint64(le.AppendUint32(b, 24), 0)
	return append(append(b, make([]byte, -len(b)&31)...), w.Data...)
}

func TestTheFirstPartOfASplitGGUFIsTheWholeModel(t *testing.T) {
	s, dir := start(t), t.TempDir()
	name := func(i int) string { return fmt.Sprintf("m-%05d-of-00003.gguf", i+1) }
	put := func(i int, data []byte) {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name(i)), data, 0o600))
		s.Put("m/"+name(i), data)
	}
	tensors := []tensor.Tensor{random("a", 64<<10), random("b", 128), random("c", 640)}
	for i, w := range tensors {
		put(i, ggufPart(i, 3, 3, w))
	}
	first := filepath.Join(dir, name(0))
	sources := []string{dir, first, "s3://bucket/m/", "s3://bucket/m/" + name(0), s.WebURL("m/"+name(0)) + "?sig=1"}
	noWarning := store.WithWarnings(func(text string) { t.Error(text) })
	for _, source := range sources {
		f := open(t, source, noWarning)
		holds(t, f, tensors...)
		assert.Empty(t, f.Metadata())
	}
	for _, prefix := range []string{dir + string(filepath.Separator), "s3://bucket/m/"} {
		all := store.WithSiblings(prefix+name(0), prefix+name(1), prefix+name(2))
		for i, w := range tensors {
			holds(t, open(t, prefix+name(i), all, noWarning), w)
		}
	}
	alone, err := store.Open(first)
	require.NoError(t, err)
	holds(t, alone, tensors[0])
	require.NoError(t, alone.Close())

	for cause, data := range map[string][]byte{
		"belongs to another split": ggufPart(1, 3, 3, tensors[2]),
		"appears twice":            ggufPart(2, 3, 3, tensors[1]),
		"Git LFS":                  []byte("version https://git-lfs.github.com/spec/v1\n"),
	} {
		put(2, data)
		for _, source := range sources {
			err := refusal(t, source)
			assert.ErrorContains(t, err, cause)
			assert.ErrorContains(t, err, name(2))
		}
	}
	put(2, ggufPart(2, 3, 3, tensors[2]))
	put(0, ggufPart(0, 3, 4, tensors[0]))
	assert.ErrorContains(t, refusal(t, first), "should have 4 tensors")
}
