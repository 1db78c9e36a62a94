package store_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
)

// The files in testdata were written by the first release, in format version 1,
// and every release must read them. Never regenerate them, or change what these
// tests expect of them.
var version1 = map[string]struct{ sha256, digest string }{
	"v1-dtypes.tbop":         {"d05599848c3ef9e9", "3b7a6a97d57c7be89f2fe7290ae75f22"},
	"v1-records-plain.tbop":  {"f3b3f8627758c434", "5bf86d042adb7ea37e5245166fd91af9"},
	"v1-records-uint64.tbop": {"3b696fab642b3a9e", "61f1acd4a78748e318872b302aaf6d5f"},
	"v1-records-uuid.tbop":   {"5f3834c329327c98", "4049522735dae66aaef1c17e620eb318"},
	"v1-records.tbop":        {"84132c2625c56360", "63ce2b5f0011ef642d910eeb513c47f0"},
	"v1.tbop":                {"8b8c37a0e7ef1a1b", "db9fdd9b03a2e05091d6b3534c2747b7"},
}

// openVersion1 checks that a file is as it was written, and that every byte, its
// digest and its metadata are still taken as they were.
func openVersion1(t *testing.T, name string, metadata map[string]string) *store.File {
	t.Helper()
	path := "testdata/" + name
	require.Equal(t, version1[name].sha256, fmt.Sprintf("%.8x", sha256.Sum256(readFile(t, path))), "%s has been rewritten", path)
	f := open(t, path)
	require.NoError(t, f.Verify())
	assert.Equal(t, version1[name].digest, digestOf(t, f).String())
	assert.Equal(t, metadata, f.Metadata())
	return f
}

// checkKeys checks that each row leads to its key, and each key to its row.
func checkKeys[K store.Key](t *testing.T, keys *store.Keys, kind store.KeyKind, rows int, key func(int) K) {
	t.Helper()
	require.Equal(t, kind, keys.Kind())
	want, found := keysOf(rows+1, key), make([]int64, rows+1)
	require.NoError(t, store.FindAll(keys, found, want))
	for row := range int64(rows) {
		got, err := store.KeyAt[K](keys, row)
		require.NoError(t, err)
		assert.Equal(t, want[row], got)
		assert.Equal(t, row, found[row])
	}
	assert.EqualValues(t, store.Missing, found[rows])
}

func TestVersion1TensorsOpenForGood(t *testing.T) {
	f := openVersion1(t, "v1.tbop", map[string]string{"version": "1"})
	assert.Equal(t, byName(
		counting("words", 20, 60, 0), counting("ids", 7, 2, 100), counting("uuids", 3, 1, 200),
		tensor.Tensor{Name: "scalar", DType: tensor.BF16, Data: []byte{0x80, 0x3f}},
		tensor.Tensor{Name: "empty", DType: tensor.I64, Shape: tensor.Shape{0, 4}},
	), contents(t, f))
	checkKeys(t, table(t, f, "words").Keys(), store.StringKeys, 20, stringKey)
	checkKeys(t, table(t, f, "ids").Keys(), store.Uint64Keys, 7, uint64Key)
	checkKeys(t, table(t, f, "uuids").Keys(), store.UUIDKeys, 3, uuidKey)
}

// version1DTypes returns a block of each dtype, under its name, with bytes that count up.
func version1DTypes(t *testing.T) (tensors []tensor.Tensor) {
	for name := range strings.FieldsSeq(`BOOL U8 I8 U16 I16 U32 I32 U64 I64 F16 BF16 F32 F64 F8_E4M3 F8_E5M2
		F8_E4M3FNUZ F8_E5M2FNUZ F8_E8M0 F6_E2M3 F6_E3M2 F4 C64 C128 Q1_0 Q4_0 Q4_1 Q5_0 Q5_1 Q8_0 Q8_1 Q2_K Q3_K Q4_K
		Q5_K Q6_K Q8_K IQ1_S IQ1_M IQ2_XXS IQ2_XS IQ2_S IQ3_XXS IQ3_S IQ4_NL IQ4_XS TQ1_0 TQ2_0 MXFP4 NVFP4`) {
		dtype, err := tensor.ParseDType(name)
		require.NoError(t, err)
		elements, size := dtype.Block()
		data := make([]byte, size)
		for i := range data {
			data[i] = byte(i + 1)
		}
		tensors = append(tensors, tensor.Tensor{Name: name, DType: dtype, Shape: tensor.Shape{int64(elements)}, Data: data})
	}
	return tensors
}

func TestVersion1DTypesOpenForGood(t *testing.T) {
	f := openVersion1(t, "v1-dtypes.tbop", map[string]string{"": "", "ключ": "a\x00b\n", "z": "last"})
	assert.Equal(t, byName(version1DTypes(t)...), contents(t, f))
}

// checkEvents reads a file's records by number, in a scan and from a stream.
func checkEvents(t *testing.T, f *store.File, dims ...int) {
	t.Helper()
	rs := records(t, f)
	s, err := store.NewScanner(bytes.NewReader(readFile(t, f.Name())))
	require.NoError(t, err)
	assert.Equal(t, []string{"sample.Event", "sample.Event"}, []string{rs.Type(), s.Type()})
	assert.Equal(t, f.Metadata(), s.Metadata())
	var scanned, got, streamed sample.Event
	count := 0
	for n, err := range rs.Scan(&scanned, nil) {
		require.NoError(t, err)
		require.NoError(t, rs.Get(n, &got, nil))
		require.True(t, s.Next())
		require.NoError(t, s.Decode(&streamed, nil))
		want := *event(count, dims[count])
		assert.Equal(t, []sample.Event{want, want, want}, []sample.Event{scanned, got, streamed})
		count++
	}
	assert.Equal(t, len(dims), count)
	assert.False(t, s.Next())
	assert.NoError(t, s.Err())
}

func TestVersion1RecordsOpenForGood(t *testing.T) {
	f := openVersion1(t, "v1-records.tbop", map[string]string{"day": "monday"})
	checkEvents(t, f, 2, 20, 1)
	checkKeys(t, records(t, f).Keys(), store.StringKeys, 3, stringKey)

	f = openVersion1(t, "v1-records-uint64.tbop", map[string]string{})
	checkEvents(t, f, 1, 2, 3)
	checkKeys(t, records(t, f).Keys(), store.Uint64Keys, 3, uint64Key)

	f = openVersion1(t, "v1-records-uuid.tbop", map[string]string{})
	checkEvents(t, f, 1, 2, 3)
	checkKeys(t, records(t, f).Keys(), store.UUIDKeys, 3, uuidKey)

	f = openVersion1(t, "v1-records-plain.tbop", map[string]string{})
	checkEvents(t, f, 1, 1100, 16)
	assert.Nil(t, records(t, f).Keys())
}
