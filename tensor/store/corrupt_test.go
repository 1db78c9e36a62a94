package store_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
	"github.com/tensorbop/tensorbop/wire"
)

// eachByteChanged changes every byte of a file in turn. Opening or verifying must
// then fail and give a range with that byte in it. Before verifying, it calls use.
func eachByteChanged(t *testing.T, path string, use func(f *store.File, offset int64)) {
	size := int64(len(readFile(t, path)))
	step := int64(1)
	if checked.Enabled || testing.Short() { // where a mapping costs many times as much
		step = 13
	}
	for offset := int64(0); offset < size; offset += step {
		mask := byte(1) << (offset % 8)
		flip(t, path, offset, mask)
		f, err := store.Open(path)
		if err == nil {
			use(f, offset)
			err = f.Verify()
			require.NoError(t, f.Close())
		}
		where, ok := errors.AsType[*store.CorruptError](err)
		require.True(t, ok, "byte %d: %v", offset, err)
		require.True(t, where.Offset <= offset && offset < where.Offset+where.Size && where.Size <= 4096, "byte %d: %v", offset, err)
		flip(t, path, offset, mask)
	}
	require.NoError(t, open(t, path).Verify())
}

// rightOrCorrupt fails unless a read gave the right answer or reported corruption.
func rightOrCorrupt(t *testing.T, offset int64, right bool, err error) {
	if err == nil && !right || err != nil && !errors.Is(err, store.ErrCorrupt) {
		t.Fatalf("byte %d changed: right answer %v, error %v", offset, right, err)
	}
}

func TestAnyByteOfATensorFileChanged(t *testing.T) {
	t.Parallel()
	// The rows, the keys and the slots each reach into a block of their own.
	const rows = 200
	path, data, keys := tempPath(t, "f.tbop"), noise("w", tensor.U8, rows, 23), keysOf(rows, stringKey)
	require.NoError(t, writeKeyed(path, data, store.StringKeys, keys))
	dst := make([]byte, len(data.Data))
	eachByteChanged(t, path, func(f *store.File, offset int64) {
		tbl := table(t, f, "w")
		for first := 0; first < rows; first += 40 {
			err := store.GatherKeys(tbl, dst, tensor.U8, keys[first:first+40], nil)
			rightOrCorrupt(t, offset, bytes.Equal(dst[:40*23], data.Data[first*23:][:40*23]), err)
		}
		for row := int(offset % 16); row < rows; row += 16 {
			got, _, err := store.Lookup(tbl, keys[row])
			rightOrCorrupt(t, offset, bytes.Equal(got.Data, rowOf(data, row)), err)
			key, err := store.KeyAt[string](tbl.Keys(), int64(row))
			rightOrCorrupt(t, offset, key == keys[row], err)
		}
		whole, err := f.Tensor("w")
		rightOrCorrupt(t, offset, bytes.Equal(whole.Data, data.Data), err)
	})
}

func TestAnyByteOfARecordFileChanged(t *testing.T) {
	t.Parallel()
	path, events := eventFile(t, 3, 1000, 20, 1)
	var got sample.Event
	eachByteChanged(t, path, func(f *store.File, offset int64) {
		rs := records(t, f)
		for n, want := range events {
			_, err := store.LookupRecord(rs, stringKey(n), &got, nil)
			rightOrCorrupt(t, offset, err == nil && sameEvent(want, &got), err)
		}
		s, err := store.NewScanner(bytes.NewReader(readFile(t, path)))
		require.NoError(t, err)
		n := 0
		for ; s.Next(); n++ {
			err := s.Decode(&got, nil)
			rightOrCorrupt(t, offset, sameEvent(events[n], &got), err)
		}
		rightOrCorrupt(t, offset, n == len(events), s.Err())
	})
}

func sameEvent(a, b *sample.Event) bool {
	return a.User == b.User && a.Time == b.Time && slices.Equal(a.Embedding, b.Embedding)
}

func TestWhenChecksumsAreChecked(t *testing.T) {
	path := keyedFile(t, counting("w", 1000, 16, 0))
	f := open(t, path)
	_, offset, _ := table(t, f, "w").Location()
	require.NoError(t, f.Close())
	flip(t, path, offset+500*64, 1)

	_, err := store.Open(path, store.WithChecks(store.CheckOnOpen))
	assert.ErrorIs(t, err, store.ErrCorrupt)

	onTouch := table(t, open(t, path), "w")
	assert.NoError(t, onTouch.Gather(make([]byte, 128), tensor.F32, []int64{0, 999}), "the other blocks still serve")
	for range 2 {
		_, err = onTouch.Row(500)
		assert.ErrorContains(t, err, `checksum mismatch in bytes 28672 to 32767 (tensor "w", rows 444 to 507)`)
	}
	_, err = onTouch.Bytes(0, 444*64)
	assert.NoError(t, err)
	_, err = onTouch.Bytes(0, 444*64+1)
	assert.ErrorIs(t, err, store.ErrCorrupt)

	never := open(t, path, store.WithChecks(store.CheckNever))
	_, err = never.Tensor("w")
	assert.NoError(t, err)
	assert.ErrorIs(t, never.Verify(), store.ErrCorrupt)
}

func TestAFileOfTheWrongLength(t *testing.T) {
	path, _ := eventFile(t, 30, 30)
	data := readFile(t, path)
	index := readIndex(t, data)
	for size := 9; size < len(data); size += 7 {
		_, err := store.Open(tempFile(t, "f", data[:size]))
		require.ErrorContains(t, err, "cut short")
		if uint64(size) < index.Records.Frames.Offset+index.Records.Frames.Size {
			s, err := store.NewScanner(bytes.NewReader(data[:size]))
			for err == nil && s.Next() {
				err = s.Decode(new(sample.Event), nil)
			}
			if err == nil {
				err = s.Err()
			}
			require.ErrorContains(t, err, "cut short")
		}
	}
	_, err := store.Open(tempFile(t, "f", append(data, 0)))
	assert.ErrorIs(t, err, store.ErrCorrupt)
}

func encodedIndex(data []byte) []byte {
	return data[40 : 40+min(uint64(binary.LittleEndian.Uint32(data[12:])), uint64(len(data)-40))]
}

func readIndex(t *testing.T, data []byte) *tbop.Index {
	index := new(tbop.Index)
	require.NoError(t, wire.Unmarshal(bytes.Clone(encodedIndex(data)), index))
	return index
}

// reseal makes the header's checksums agree with a changed header and index.
func reseal(data []byte) []byte {
	binary.LittleEndian.PutUint64(data[24:], xxh3.Hash(encodedIndex(data)))
	binary.LittleEndian.PutUint64(data[32:], xxh3.Hash(data[:32]))
	return data
}

func TestAnIndexThatLies(t *testing.T) {
	sound := readFile(t, keyedFile(t, counting("w", 10, 4, 0)))
	for want, change := range map[string]func(x *tbop.Index){
		"block size":           func(x *tbop.Index) { x.BlockSize.Value = 4097 },
		"does not end with":    func(x *tbop.Index) { x.TableOffset.Value++ },
		"outside the body":     func(x *tbop.Index) { x.Tensors[0].Data.Offset = 1<<64 - 1 },
		`tensor "w" overlaps`:  func(x *tbop.Index) { x.Tensors[0].Data.Offset = 0 },
		"overlaps what":        func(x *tbop.Index) { x.Tensors[0].Keys.Slots.Offset = x.Tensors[0].Data.Offset + 1 },
		"takes 176 bytes":      func(x *tbop.Index) { x.Tensors[0].Shape[0]++ },
		"F33":                  func(x *tbop.Index) { x.Tensors[0].Dtype = "F33" },
		`unknown dtype "f32"`:  func(x *tbop.Index) { x.Tensors[0].Dtype = "f32" },
		"unknown kind":         func(x *tbop.Index) { x.Tensors[0].Keys.Kind = 4 },
		"slots do not suit":    func(x *tbop.Index) { x.Tensors[0].Keys.Slots.Size-- },
		"offsets do not suit":  func(x *tbop.Index) { x.Tensors[0].Keys.Offsets.Size -= 8 },
		"does not lead to it":  func(x *tbop.Index) { x.Tensors[0].Keys.Seed++ },
		"digest of other":      func(x *tbop.Index) { x.Digest[0]++ },
		"(the checksum table)": func(x *tbop.Index) { x.TableChecksum.Value++ },
	} {
		data := bytes.Clone(sound)
		index := readIndex(t, data)
		change(index)
		_, err := wire.Append(data[:40], index)
		require.NoError(t, err)
		f, err := store.Open(tempFile(t, "f", reseal(data)))
		if err == nil {
			err = errors.Join(f.Verify(), f.Close())
		}
		assert.ErrorContains(t, err, want)
	}

	sound[8] = 3
	_, err := store.Open(tempFile(t, "f", reseal(sound)))
	assert.ErrorIs(t, err, errors.ErrUnsupported)
	assert.ErrorContains(t, err, "version 3")
}

// resealBody is reseal for a file whose body has changed too.
func resealBody(t *testing.T, data []byte) []byte {
	index, body := new(tbop.IndexV1), 40+len(encodedIndex(data))
	require.NoError(t, wire.Unmarshal(bytes.Clone(encodedIndex(data)), index))
	end := index.TableOffset.Value
	table := blocksum.Append(data[end:end], data[:end], body, int(index.BlockSize.Value))
	old := binary.LittleEndian.AppendUint64(nil, index.TableChecksum.Value)
	binary.LittleEndian.PutUint64(data[bytes.Index(data, old):], xxh3.Hash(table))
	return reseal(data)
}

func TestAFileWithTheAdditionsOfALaterRelease(t *testing.T) {
	path, want := tempPath(t, "f.tbop"), counting("w", 2, 2, 0)
	require.NoError(t, store.Write(path, []tensor.Tensor{want}, store.WithAlign(512)))
	data := readFile(t, path)
	index := append(bytes.Clone(encodedIndex(data)[:len(encodedIndex(data))-1]), "\x08a field\x00"...)
	binary.LittleEndian.PutUint32(index, uint32(len(index)-4))
	binary.LittleEndian.PutUint32(data[12:], uint32(len(index)))
	copy(data[40:], append(index, "a span"...))

	f := open(t, tempFile(t, "later.tbop", resealBody(t, data)))
	require.NoError(t, f.Verify())
	assert.Equal(t, byName(want), contents(t, f))
}

func TestVerifyRefusesAKeyThatIsNoString(t *testing.T) {
	sound := readFile(t, keyedFile(t, counting("w", 2, 1, 0)))
	key := bytes.Index(sound, []byte(stringKey(1)))
	for _, at := range []int{key, key + len(stringKey(1))} {
		data := bytes.Clone(sound)
		data[at] = 0xff
		assert.ErrorContains(t, open(t, tempFile(t, "f", resealBody(t, data))).Verify(), "row 1 is not UTF-8 and a zero byte")
	}
}
