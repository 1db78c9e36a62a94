package partition_test

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/partition"
)

func integer(n int64) string { return string(binary.LittleEndian.AppendUint64(nil, uint64(n))) }

// The vectors are those of docs/partition-format.md, and come from the reference xxHash library.
func TestTheDocumentedVectors(t *testing.T) {
	for key, want := range map[string][3]int{
		integer(0): {2, 5, 2929}, integer(-1): {0, 1, 856}, integer(1234567890123): {0, 0, 374},
		"": {2, 4, 2443}, "user-123": {3, 5, 3393}, "größe": {0, 0, 163}, strings.Repeat("x", 40): {2, 4, 2908},
		"\x12\x3e\x45\x67\xe8\x9b\x12\xd3\xa4\x56\x42\x66\x14\x17\x40\x00": {1, 1, 1038},
	} {
		assert.Equal(t, want, [3]int{partition.Of(key, 4), partition.Of(key, 7), partition.Of(key, 4096)}, "%q", key)
	}
}

func TestIntegersHashAsTheLibraryHashesTheirBytes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100_000 {
		key, count := random.Uint64()>>random.IntN(64), 1+random.IntN(partition.Max)
		d := xxhash.NewWithSeed(42)
		_, _ = d.WriteString(integer(int64(key)))
		require.EqualValues(t, (d.Sum64()>>32)*uint64(count)>>32, partition.OfInteger(key, count))
	}
}

func TestFileNames(t *testing.T) {
	assert.Equal(t, "part-00002-of-00004.tbop", partition.FileName(2, 4))
	index, count, ok := partition.ParseFileName("part-00002-of-00004.tbop")
	assert.Equal(t, []any{2, 4, true}, []any{index, count, ok})
	for _, name := range []string{"part-00004-of-00004.tbop", "part-2-of-4.tbop", "00002-of-00004", "part-00000-of-09999.tbop", "part-+0002-of-00004.tbop"} {
		_, _, ok := partition.ParseFileName(name)
		assert.False(t, ok, name)
	}
}

func TestLabels(t *testing.T) {
	want := partition.Label{Index: 2, Count: 4, Build: strings.Repeat("0f", 16)}
	got, err := partition.ParseLabel(want.Metadata())
	require.NoError(t, err)
	assert.Equal(t, want, got)
	for _, bad := range [][2]string{{"4/4", want.Build}, {"02/4", want.Build}, {"0/4097", want.Build}, {"2", want.Build}, {"2/4", ""}, {"2/4", "0x" + want.Build[2:]}} {
		_, err := partition.ParseLabel(map[string]string{partition.IndexKey: bad[0], partition.BuildKey: bad[1]})
		assert.Error(t, err, bad)
	}
}

func FuzzList(f *testing.F) {
	for _, text := range []string{"0", "5, 0,2-4,3", "4095", "4096", "", "1,", "3-2", "-1", "1-2-3", "0,2-3 of 4", "4 of 4", "2/4"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = partition.ParseLabel(map[string]string{partition.IndexKey: text, partition.BuildKey: text})
		if held, count, err := partition.ParseHeld(map[string]string{partition.HeldKey: text}); err == nil {
			assert.Less(t, slices.Max(held), count)
		}
		list, err := partition.ParseList(text)
		if err != nil {
			return
		}
		again, err := partition.ParseList(partition.FormatList(list))
		require.NoError(t, err)
		assert.Equal(t, list, again)
	})
}

func TestLists(t *testing.T) {
	list, err := partition.ParseList("7, 0,2-4,3")
	require.NoError(t, err)
	assert.Equal(t, []int{0, 2, 3, 4, 7}, list)
	assert.Equal(t, "0,2-4,7", partition.FormatList(list))
	for _, text := range []string{"4096", "", "1,", "3-2", "-1", "1-2-3", "a"} {
		_, err := partition.ParseList(text)
		assert.Error(t, err, text)
	}
}
