package files

import (
	"bytes"
	"errors"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// loadBolt fills a database with full pages and maps all of it in. A batch is one
// read transaction, and reuses one cursor.
func loadBolt[K store.Key](env *harness.Env, rows int, scheme keyScheme[K]) (fetch func(dst []byte, keys [][]byte) error, err error) {
	path, err := tempPath(env, "table.db")
	if err != nil {
		return nil, err
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{NoSync: true, NoGrowSync: true, NoFreelistSync: true})
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() { db.Close() })
	name := []byte(tableName)
	const perCommit = 100_000
	for first := 0; first < rows && err == nil; first += perCommit {
		err = db.Update(func(tx *bbolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists(name)
			if err != nil {
				return err
			}
			bucket.FillPercent = 1
			for row := first; row < min(first+perCommit, rows) && err == nil; row++ {
				key, _ := scheme.key(nil, row)
				err = bucket.Put(scheme.appendBytes(nil, key), appendRow(make([]byte, 0, rowSize), row))
			}
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	err = errors.Join(db.Sync(), db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(name).ForEach(func(_, _ []byte) error { return nil })
	}))
	return func(dst []byte, keys [][]byte) error {
		return db.View(func(tx *bbolt.Tx) error {
			cursor := tx.Bucket(name).Cursor()
			for i, key := range keys {
				found, value := cursor.Seek(key)
				if !bytes.Equal(found, key) {
					return fmt.Errorf("no key %q", key)
				}
				copy(dst[i*rowSize:], value)
			}
			return nil
		})
	}, err
}
