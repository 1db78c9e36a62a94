// Package testtable writes a table whose every value follows from its key and the table's
// version, so that a test can tell a wrong answer, or one that mixes versions.
package testtable

import (
	"encoding/binary"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Columns are the table's. In "score", every seventh row is null.
var Columns = []store.Column{
	{Name: "version", DType: tensor.I32},
	{Name: "score", DType: tensor.F64},
	{Name: "embedding", DType: tensor.F32, RowShape: tensor.Shape{4}},
}

var le = binary.LittleEndian

// Key returns the key of a row. Every other one is negative.
func Key(row int) int64 { return int64(row) * 1000 * int64(1-row%2*2) }

func rowOf(key int64) int { return int(max(key, -key) / 1000) }

// Keys returns the keys of n rows from first on.
func Keys(first, n int) []int64 {
	keys := make([]int64, n)
	for i := range keys {
		keys[i] = Key(first + i)
	}
	return keys
}

// Room returns memory for n rows.
func Room(n int) []store.Values {
	values := make([]store.Values, len(Columns))
	for i, c := range Columns {
		size, _ := c.DType.Size(c.RowShape)
		values[i] = store.Values{Data: make([]byte, n*int(size)), Nulls: make([]bool, n)}
	}
	return values
}

// lookUp returns what a table of so many rows has for keys.
func lookUp(keys []int64, rows, version int) (found []bool, v []store.Values) {
	found, v = make([]bool, len(keys)), Room(len(keys))
	for i, key := range keys {
		if found[i] = rowOf(key) < rows; !found[i] {
			continue
		}
		le.PutUint32(v[0].Data[4*i:], uint32(version))
		if v[1].Nulls[i] = rowOf(key)%7 == 3; !v[1].Nulls[i] {
			le.PutUint64(v[1].Data[8*i:], math.Float64bits(float64(key)+float64(version)/4))
		}
		for j := range 4 {
			le.PutUint32(v[2].Data[16*i+4*j:], math.Float32bits(float32(rowOf(key)+j)))
		}
	}
	return found, v
}

// Write writes a version of the table, counted from 1.
func Write(path string, rows, version int, opts ...store.Option) error {
	w, err := store.CreateTable(path, store.Int64Keys, Columns, opts...)
	if err != nil {
		return err
	}
	defer w.Abort()
	keys := Keys(0, rows)
	_, values := lookUp(keys, rows, version)
	if err := store.AppendRows(w, keys, values); err != nil {
		return err
	}
	return w.Commit()
}

// Folder writes the table as a new folder of partitions, and returns its path.
func Folder(t testing.TB, rows, version, partitions int) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "table")
	if err := Write(dir, rows, version, store.WithPartitions(partitions)); err != nil {
		t.Fatal(err)
	}
	return dir
}

// Check returns the one version of a table of so many rows that gives this answer to keys.
// It is 0 if no key was found.
func Check(keys []int64, rows int, found []bool, got []store.Values) (version int, err error) {
	if i := slices.Index(found, true); i >= 0 {
		version = int(le.Uint32(got[0].Data[4*i:]))
	}
	wantFound, want := lookUp(keys, rows, version)
	if !slices.Equal(found, wantFound) {
		return 0, fmt.Errorf("the keys found are %v, not %v", found, wantFound)
	}
	for i := range want {
		if !slices.Equal(got[i].Data, want[i].Data) || !slices.Equal(got[i].Nulls, want[i].Nulls) {
			return 0, fmt.Errorf("column %q is not all of version %d", Columns[i].Name, version)
		}
	}
	return version, nil
}

// CheckFile is Check for every row of a file, and a few keys that it lacks.
func CheckFile(f *store.File, rows int) (version int, err error) {
	columns, err := f.Columns(Columns[0].Name, Columns[1].Name, Columns[2].Name)
	if err != nil {
		return 0, err
	}
	keys := Keys(0, rows+10)
	found, got := make([]bool, len(keys)), Room(len(keys))
	if err := store.LookupColumns(columns, keys, found, got); err != nil {
		return 0, err
	}
	return Check(keys, rows, found, got)
}
