package files

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	// batchSize is the keys in one operation, which copies their rows to a buffer.
	batchSize = 256
	// batches is how many different ones there are: their rows alone are 256 MiB,
	// so none is still in a cache when its turn comes again.
	batches = 8192
)

// requests are batches of keys drawn uniformly from the table.
type requests[K store.Key] struct {
	batch int // the keys in one operation
	rows  []int64
	keys  []K
	raw   [][]byte // the keys for bbolt and Redis
	// next is shared, so that no contender finds rows that another has just fetched.
	next int
}

func newRequests[K store.Key](rows, batch int, scheme keyScheme[K]) *requests[K] {
	const count = batches * batchSize
	r := &requests[K]{batch: batch, rows: make([]int64, count), keys: make([]K, count), raw: make([][]byte, count)}
	random := rand.New(rand.NewPCG(1, 2))
	text, raw := make([]byte, 0, 20*count), make([]byte, 0, 20*count)
	for i := range count {
		r.rows[i] = random.Int64N(int64(rows))
		r.keys[i], text = scheme.key(text, int(r.rows[i]))
		at := len(raw)
		raw = scheme.appendBytes(raw, r.keys[i])
		r.raw[i] = raw[at:]
	}
	return r
}

// contender times fetch, which returns as dtype the rows of the batch that starts at
// first. It may write them to dst.
func (r *requests[K]) contender(name string, dtype tensor.DType, fetch func(dst []byte, first int) ([]byte, error)) harness.Contender {
	size, _ := dtype.Size(tensor.Shape{int64(r.batch), columns})
	dst := make([]byte, size)
	var got []byte
	op := func() (err error) {
		r.next = (r.next + r.batch) % len(r.rows)
		got, err = fetch(dst, r.next)
		return err
	}
	return harness.Contender{Name: name, Run: repeat(op), Check: func() error {
		if err := op(); err != nil {
			return err
		}
		var stored []byte
		for _, row := range r.rows[r.next:][:r.batch] {
			stored = appendRow(stored, int(row))
		}
		want := make([]byte, size)
		err := tensor.Convert(want, dtype, stored, tensor.BF16)
		if err == nil && !bytes.Equal(got, want) {
			err = fmt.Errorf("wrong rows for the batch at %d", r.next)
		}
		return err
	}}
}

func lookups[K store.Key](scheme keyScheme[K]) func(*harness.Env) ([]harness.Contender, error) {
	return func(env *harness.Env) ([]harness.Contender, error) {
		rows := rowCount(env)
		r := newRequests(rows, batchSize, scheme)
		contenders, err := ourLookups(env, rows, scheme, r)
		if err != nil {
			return nil, err
		}
		if env.Wants("bbolt") {
			fetch, err := loadBolt(env, rows, scheme)
			if err != nil {
				return nil, err
			}
			contenders = append(contenders, r.rival("bbolt", fetch))
		}
		return contenders, nil
	}
}

func (r *requests[K]) rival(name string, fetch func(dst []byte, keys [][]byte) error) harness.Contender {
	return r.contender(name, tensor.BF16, func(dst []byte, first int) ([]byte, error) { return dst, fetch(dst, r.raw[first:][:r.batch]) })
}

// ourLookups measures the steady state with the default checks: each block has
// been touched once, and a lookup still asks whether it has.
func ourLookups[K store.Key](env *harness.Env, rows int, scheme keyScheme[K], r *requests[K]) ([]harness.Contender, error) {
	path, _, err := buildTable(env, rows, scheme)
	if err != nil {
		return nil, err
	}
	table, err := openTable(env, path)
	if err != nil {
		return nil, err
	}
	checkedOnOpen, err := openTable(env, path, store.WithChecks(store.CheckOnOpen))
	if err != nil {
		return nil, err
	}
	gather := func(name string, t *store.Table, dtype tensor.DType) harness.Contender {
		return r.contender(name, dtype, func(dst []byte, first int) ([]byte, error) {
			return dst, store.GatherKeys(t, dst, dtype, r.keys[first:][:batchSize], nil)
		})
	}
	unchecked, _ := storeseam.Of(table).Unchecked()
	data := unchecked.Data
	contenders := []harness.Contender{
		gather("tensorbop", table, tensor.BF16),
		gather("tensorbop-checked-on-open", checkedOnOpen, tensor.BF16),
		gather("tensorbop-to-f32", table, tensor.F32),
		r.contender("tensorbop-one-by-one", tensor.BF16, func(dst []byte, first int) ([]byte, error) {
			for i, key := range r.keys[first:][:batchSize] {
				row, _, err := store.Lookup(table, key)
				if err != nil {
					return nil, err
				}
				copy(dst[i*rowSize:], row.Data)
			}
			return dst, nil
		}),
		// The limit that memory sets: copying the rows when their numbers are known.
		r.contender("floor", tensor.BF16, func(dst []byte, first int) ([]byte, error) {
			rows := r.rows[first:][:batchSize]
			asm.PrefetchRows(data, rowSize, rows)
			for i, row := range rows {
				copy(dst[i*rowSize:], data[row*rowSize:][:rowSize])
			}
			return dst, nil
		}),
	}
	return contenders, errors.Join(contenders[0].Run(batches), contenders[1].Run(batches))
}
