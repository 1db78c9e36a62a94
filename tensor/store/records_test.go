package store_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
	"github.com/tensorbop/tensorbop/wire"
)

func event(n, dims int) *sample.Event {
	e := &sample.Event{User: strings.Repeat("u", n%67), Time: int64(n), Embedding: make([]float32, dims)}
	for i := range e.Embedding {
		e.Embedding[i] = float32(n + i%1000)
	}
	return e
}

func writeEvents(path string, events []*sample.Event) error {
	w, err := store.CreateRecords(path, new(sample.Event), store.StringKeys, store.WithMetadata(map[string]string{"day": "monday"}))
	if err != nil {
		return err
	}
	defer w.Abort()
	for n, e := range events {
		if err := store.AppendKeyed(w, stringKey(n), e); err != nil {
			return err
		}
	}
	return w.Commit()
}

// eventFile writes a record for each size of embedding.
func eventFile(t testing.TB, dims ...int) (path string, events []*sample.Event) {
	t.Helper()
	for n, size := range dims {
		events = append(events, event(n, size))
	}
	path = tempPath(t, "events.tbop")
	require.NoError(t, writeEvents(path, events))
	return path, events
}

func records(t testing.TB, f *store.File) *store.Records {
	t.Helper()
	rs, err := f.Records()
	require.NoError(t, err)
	return rs
}

func TestRecords(t *testing.T) {
	dims := []int{1, 100_000, 70_000}
	for n := range 400 {
		dims = append(dims, n+1)
	}
	path, events := eventFile(t, dims...)
	f := open(t, path)
	rs := records(t, f)
	assert.Equal(t, "sample.Event", rs.Type())
	assert.EqualValues(t, len(events), rs.Len())

	var got sample.Event
	check := func(n int) {
		require.True(t, assert.ObjectsAreEqual(events[n], &got), "record %d", n)
		if array := cast.Bytes(got.Embedding); len(array) >= 1024 && cast.LittleEndian {
			require.True(t, cast.Aligned(array, 64), "record %d", n)
		}
	}
	for n := len(events) - 1; n >= 0; n-- {
		found, err := store.LookupRecord(rs, stringKey(n), &got, nil)
		require.NoError(t, err)
		require.True(t, found)
		check(n)
	}
	scanned := 0
	for n, err := range rs.Scan(&got, nil) {
		require.NoError(t, err)
		require.EqualValues(t, scanned, n)
		check(scanned)
		scanned++
	}
	assert.Equal(t, len(events), scanned)
	assert.NoError(t, f.Verify())

	data := readFile(t, path)
	for _, in := range []io.Reader{bytes.NewReader(data), iotest.DataErrReader(iotest.HalfReader(bytes.NewReader(data)))} {
		s, err := store.NewScanner(in)
		require.NoError(t, err)
		assert.Equal(t, []any{"sample.Event", rs.Len(), f.Metadata()}, []any{s.Type(), s.Len(), s.Metadata()})
		for scanned = 0; s.Next(); scanned++ {
			if scanned%5 != 2 { // the others are passed over
				require.NoError(t, s.Decode(&got, nil))
				check(scanned)
			}
		}
		assert.NoError(t, s.Err())
		assert.Equal(t, len(events), scanned)
	}
}

func TestNoRecordsAndNoKeys(t *testing.T) {
	for count := range 2 {
		path := tempPath(t, "f.tbop")
		w, err := store.CreateRecords(path, new(sample.Note), store.NoKeys)
		require.NoError(t, err)
		assert.ErrorIs(t, w.Append(event(0, 1)), store.ErrRecordType)
		assert.ErrorIs(t, store.AppendKeyed(w, "a", new(sample.Note)), store.ErrKey)
		for range count {
			require.NoError(t, w.Append(&sample.Note{Text: wire.Some("hi")}))
		}
		require.NoError(t, w.Commit())

		f := open(t, path)
		assert.NoError(t, f.Verify())
		rs := records(t, f)
		assert.EqualValues(t, count, rs.Len())
		assert.ErrorIs(t, rs.Get(int64(count), new(sample.Note), nil), tensor.ErrRange)
		assert.ErrorIs(t, rs.Get(0, new(sample.Event), nil), store.ErrRecordType)
		_, err = store.LookupRecord(rs, "a", new(sample.Note), nil)
		assert.ErrorIs(t, err, store.ErrKey)
		assert.ErrorIs(t, store.Convert(t.Context(), tempPath(t, "g.tbop"), f), errors.ErrUnsupported)

		s, err := store.NewScanner(bytes.NewReader(readFile(t, path)))
		require.NoError(t, err)
		assert.ErrorContains(t, s.Decode(new(sample.Note), nil), "call Next")
		assert.Equal(t, count == 1, s.Next())
		assert.NoError(t, s.Err())
	}

	tensors := keyedFile(t, counting("w", 1, 1, 0))
	_, err := open(t, tensors).Records()
	assert.ErrorIs(t, err, store.ErrNoRecords)
	_, err = store.NewScanner(bytes.NewReader(readFile(t, tensors)))
	assert.ErrorIs(t, err, store.ErrNoRecords)
	_, err = store.CreateRecords(tempPath(t, "f.safetensors"), new(sample.Note), store.NoKeys)
	assert.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestTheDigestOfRecordsIsOfTheirContent(t *testing.T) {
	digest := func(align int, events ...*sample.Event) store.Digest {
		path := tempPath(t, "f.tbop")
		w, err := store.CreateRecords(path, new(sample.Event), store.NoKeys, store.WithAlign(align))
		require.NoError(t, err)
		defer w.Abort()
		for _, e := range events {
			require.NoError(t, w.Append(e))
		}
		require.NoError(t, w.Commit())
		f := open(t, path)
		require.NoError(t, f.Verify())
		return digestOf(t, f)
	}
	a, b := event(1, 1<<14), event(2, 1<<14)
	want := digest(64, a, b)
	assert.Equal(t, want, digest(4096, a, b), "padding does not count")
	assert.NotEqual(t, want, digest(64, b, a))
	b.Embedding[1000]++
	assert.NotEqual(t, want, digest(64, a, b))
}

func TestARepeatedRecordKeyIsRefused(t *testing.T) {
	path := tempPath(t, "f.tbop")
	w, err := store.CreateRecords(path, new(sample.Note), store.UUIDKeys)
	require.NoError(t, err)
	assert.ErrorIs(t, w.Append(new(sample.Note)), store.ErrKey)
	for _, n := range []int{1, 2, 1} {
		require.NoError(t, store.AppendKeyed(w, uuidKey(n), new(sample.Note)))
	}
	assert.ErrorContains(t, w.Commit(), `rows 0 and 2 have the same key, "`+uuidKey(1).String())
	assert.NoFileExists(t, path)
}

// allocated returns the bytes that fn allocates.
func allocated(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// sumInPieces reads an Event field by field.
func sumInPieces(s *store.Scanner) (user string, sum float64, time int64, err error) {
	if user, err = s.ReadString(); err != nil {
		return "", 0, 0, err
	}
	for piece, err := range store.ScanArray[float32](s) {
		if err != nil {
			return "", 0, 0, err
		}
		for _, v := range piece {
			sum += float64(v)
		}
	}
	err = binary.Read(s, binary.LittleEndian, &time)
	return user, sum, time, err
}

func TestALargeArrayIsScannedInConstantMemory(t *testing.T) {
	const dims = 4_000_000
	path, events := tempPath(t, "f.tbop"), []*sample.Event{event(0, 1), event(1, dims), event(2, 0)}
	writing := allocated(func() { require.NoError(t, writeEvents(path, events)) })
	scan := func() (sums []float64, err error) {
		file, err := os.Open(path)
		require.NoError(t, err)
		defer file.Close()
		s, err := store.NewScanner(file, store.WithMaxRecordSize(4*dims+17))
		require.NoError(t, err)
		for n := 0; s.Next(); n++ {
			if n == 1 {
				assert.EqualValues(t, 4*dims+18, s.Size())
				assert.ErrorContains(t, s.Decode(new(sample.Event), nil), "WithMaxRecordSize")
			}
			user, sum, time, err := sumInPieces(s)
			if err != nil {
				return sums, err
			}
			assert.Equal(t, []any{events[n].User, events[n].Time}, []any{user, time})
			sums = append(sums, sum)
		}
		return sums, s.Err()
	}
	streaming := allocated(func() {
		sums, err := scan()
		require.NoError(t, err)
		assert.Equal(t, []float64{0, dims * 500.5, 0}, sums)
	})
	mapped := allocated(func() {
		for _, err := range records(t, open(t, path)).Scan(new(sample.Event), nil) {
			require.NoError(t, err)
		}
	})
	assert.Less(t, streaming, uint64(1<<20))
	if cast.LittleEndian { // elsewhere an array is copied to swap its bytes
		assert.Less(t, mapped, uint64(1<<20))
		assert.Less(t, writing, uint64(8<<20))
	}

	flip(t, path, 5<<20, 1)
	_, err := scan()
	assert.ErrorIs(t, err, store.ErrCorrupt)
	assert.ErrorContains(t, err, "record 1")
}

func TestManyRecordsAllocateNothingEach(t *testing.T) {
	if checked.Enabled || !cast.LittleEndian {
		t.Skip("this build allocates")
	}
	const count = 100_000
	path, e := tempPath(t, "f.tbop"), event(3, 32)
	w, err := store.CreateRecords(path, e, store.NoKeys)
	require.NoError(t, err)
	assert.Zero(t, testing.AllocsPerRun(count-1, func() { err = errors.Join(err, w.Append(e)) }))
	require.NoError(t, errors.Join(err, w.Commit()))

	rs, got := records(t, open(t, path)), new(sample.Event)
	assert.Zero(t, testing.AllocsPerRun(100, func() { err = errors.Join(err, rs.Get(77, got, nil)) }))
	data := readFile(t, path)
	assert.Less(t, allocated(func() {
		for _, scanErr := range rs.Scan(got, nil) {
			err = errors.Join(err, scanErr)
		}
		s, _ := store.NewScanner(bytes.NewReader(data))
		for s.Next() {
			err = errors.Join(err, s.Decode(got, nil))
		}
	}), uint64(5*count))
	assert.NoError(t, err)
}
