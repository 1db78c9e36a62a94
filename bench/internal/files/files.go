// Package files has the groups that start from a file. The group "store" opens,
// looks up and scans a keyed table in this process, beside bbolt, and takes a table
// of features from Parquet to its servers, beside Redis. The group "serve"
// fetches rows and models from another process, beside Redis and nginx.
//
// Every contender's data is in memory before it is timed.
package files

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"strconv"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	tableName = "features"
	columns   = 64
	rowSize   = 2 * columns // BF16

	fullRows, quickRows, fewRows = 10_000_000, 1_000_000, 100_000
)

// Store returns the group.
func Store() harness.Group {
	// A sample is long enough for each contender to win the caches back from the last.
	return harness.Group{Name: "store", Sample: 80 * time.Millisecond, Workloads: []harness.Workload{
		{Name: "open", Setup: setUpOpen},
		{Name: "lookup-string", Bytes: batchSize * rowSize, Setup: lookups(stringKeys)},
		{Name: "lookup-uint64", Bytes: batchSize * rowSize, Setup: lookups(uint64Keys)},
		{Name: "scan", Bytes: scanStep, Setup: setUpScan},
		{Name: "scan-records", Bytes: recordsPerStep * vectorSize, Setup: setUpRecordScan},
		{Name: "table-build", Setup: setUpFeatureBuild, Samples: 3},
		{Name: "table-lookup", Bytes: batchSize * packedSize, Setup: setUpFeatureLookup},
		{Name: "table-serve", Bytes: batchSize * packedSize, Setup: setUpFeatureServe},
		{Name: "table-failover", Setup: setUpFailover, Samples: 1, Ops: failoverLookups},
	}}
}

func rowCount(env *harness.Env) int {
	if env.Quick {
		return quickRows
	}
	return fullRows
}

func tempPath(env *harness.Env, name string) (string, error) {
	dir, err := env.TempDir()
	return filepath.Join(dir, name), err
}

// keyScheme gives each row a key. The keys ascend, which lets bbolt pack its pages.
type keyScheme[K store.Key] struct {
	kind store.KeyKind
	// key returns a row's key, which may be a view of what it appends to buf.
	key func(buf []byte, row int) (K, []byte)
	// appendBytes appends a key as bbolt and Redis take it.
	appendBytes func(b []byte, key K) []byte
}

func userID(row int) uint64 { return 100_000_000_000 + uint64(row)*7919 }

var (
	stringKeys = keyScheme[string]{
		kind: store.StringKeys,
		key: func(buf []byte, row int) (string, []byte) {
			at := len(buf)
			buf = strconv.AppendUint(append(buf, "user:"...), userID(row), 10)
			return cast.String(buf[at:]), buf
		},
		appendBytes: func(b []byte, key string) []byte { return append(b, key...) },
	}
	uint64Keys = keyScheme[uint64]{
		kind:        store.Uint64Keys,
		key:         func(buf []byte, row int) (uint64, []byte) { return userID(row), buf },
		appendBytes: binary.BigEndian.AppendUint64,
	}
)

// appendRow appends a row's values, which differ from row to row.
func appendRow(b []byte, row int) []byte {
	for i := range rowSize / 8 {
		b = binary.LittleEndian.AppendUint64(b, uint64(row*rowSize+i)*0x9e3779b97f4a7c15&0xbfffbfffbfffbfff)
	}
	return b
}

// buildTable writes the table to a new file, and returns figures about doing so.
func buildTable[K store.Key](env *harness.Env, rows int, scheme keyScheme[K]) (path string, cost map[string]float64, err error) {
	if path, err = tempPath(env, "table.tbop"); err != nil {
		return "", nil, err
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	began := time.Now()
	if err := writeTable(path, rows, scheme); err != nil {
		return "", nil, err
	}
	took := time.Since(began)
	runtime.ReadMemStats(&after)
	return path, map[string]float64{
		"rows": float64(rows),
		// All that was allocated, which the peak cannot exceed.
		"build_heap_bytes_per_key": float64(after.TotalAlloc-before.TotalAlloc) / float64(rows),
		"build_seconds":            took.Seconds(),
	}, nil
}

func writeTable[K store.Key](path string, rows int, scheme keyScheme[K]) error {
	w, err := store.Create(path, []store.Info{{Name: tableName, DType: tensor.BF16, Shape: tensor.Shape{int64(rows), columns}, Keys: scheme.kind}})
	if err != nil {
		return err
	}
	defer w.Abort()
	out, err := w.Tensor(tableName)
	if err != nil {
		return err
	}
	var buf []byte
	for row := range rows {
		var key K
		key, buf = scheme.key(buf[:0], row)
		if err := store.AddKeys(out, key); err != nil {
			return err
		}
		buf = appendRow(buf[:0], row)
		if _, err := out.Write(buf); err != nil {
			return err
		}
	}
	return w.Commit()
}

func openTable(env *harness.Env, path string, opts ...store.Option) (*store.Table, error) {
	f, err := store.Open(path, opts...)
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() { f.Close() })
	return f.Table(tableName)
}

// setUpOpen times opening and closing the table, and one of 100,000 rows.
func setUpOpen(env *harness.Env) ([]harness.Contender, error) {
	large, err1 := opener(env, "tensorbop", rowCount(env))
	small, err2 := opener(env, "tensorbop-100k-rows", fewRows)
	return []harness.Contender{large, small}, errors.Join(err1, err2)
}

func opener(env *harness.Env, name string, rows int) (harness.Contender, error) {
	path, cost, err := buildTable(env, rows, stringKeys)
	return harness.Contender{
		Name: name,
		Check: func() error {
			table, err := openTable(env, path)
			if err != nil {
				return err
			}
			key, _ := stringKeys.key(nil, rows-1)
			row, _, err := store.Lookup(table, key)
			if err == nil && !bytes.Equal(row.Data, appendRow(nil, rows-1)) {
				err = fmt.Errorf("the row of %s is wrong", key)
			}
			return err
		},
		Run: repeat(func() error {
			f, err := store.Open(path)
			if err != nil {
				return err
			}
			return f.Close()
		}),
		Metrics: func(int) map[string]float64 { return cost },
	}, err
}

func repeat(op func() error) func(n int) error {
	return func(n int) error {
		for range n {
			if err := op(); err != nil {
				return err
			}
		}
		return nil
	}
}
