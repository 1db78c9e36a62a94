// Featurestore keeps answering lookups by key from a mapped table while new
// versions of it are published and swapped in.
//
//	go run ./examples/featurestore
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	tableName = "users"
	columns   = 64
	batchSize = 100
	versions  = 3
)

func main() {
	users := flag.Int("users", 200_000, "rows in the table")
	flag.Parse()
	if err := run(os.Stdout, max(*users, 1)); err != nil {
		log.Fatal(err)
	}
}

func run(out io.Writer, users int) error {
	dir, err := os.MkdirTemp("", "featurestore")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "users.tbop")
	if err := publish(path, users, 1); err != nil {
		return err
	}
	// Checking on open means that a damaged version is never swapped in.
	live, err := store.OpenLive(path, store.WithChecks(store.CheckOnOpen))
	if err != nil {
		return err
	}
	defer live.Close()

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	var clients errgroup.Group
	for range 2 {
		clients.Go(func() error { return query(ctx, live, users) })
	}
	err = show(out, live)
	for version := 2; version <= versions && err == nil; version++ {
		if err = publish(path, users, version); err == nil {
			err = errors.Join(live.Reload(), show(out, live))
		}
	}
	stop()
	return errors.Join(err, clients.Wait())
}

func userKey(user int) string { return "user:" + strconv.Itoa(user) }

// feature stands in for a model's output. Every value is exact in bfloat16.
func feature(user, column, version int) float32 { return float32(version*50 + (user+column)%50) }

// publish writes a version of the table a row at a time. It replaces the old
// file in one step, at the commit.
func publish(path string, users, version int) error {
	table := store.Info{Name: tableName, DType: tensor.BF16, Shape: tensor.Shape{int64(users), columns}, Keys: store.StringKeys}
	w, err := store.Create(path, []store.Info{table}, store.WithMetadata(map[string]string{"version": strconv.Itoa(version)}))
	if err != nil {
		return err
	}
	defer w.Abort()
	rows, err := w.Tensor(tableName)
	if err != nil {
		return err
	}
	row := make([]wire.BFloat16, columns)
	for user := range users {
		for column := range row {
			row[column] = wire.NewBFloat16(feature(user, column, version))
		}
		t, err := tensor.New("", tensor.Shape{columns}, row)
		if err != nil {
			return err
		}
		if _, err := rows.Write(t.Data); err != nil {
			return err
		}
		if err := store.AddKeys(rows, userKey(user)); err != nil {
			return err
		}
	}
	return w.Commit()
}

// fetch is one request. All its rows come from one version, which stays mapped
// until it is done. They are widened to float32 on their way into dst.
func fetch(live *store.Live, dst []byte, keys []string, found []bool) ([]float32, error) {
	f, err := live.Acquire()
	if err != nil {
		return nil, err
	}
	defer f.Release()
	table, err := f.Table(tableName)
	if err != nil {
		return nil, err
	}
	if err := store.GatherKeys(table, dst, tensor.F32, keys, found); err != nil {
		return nil, err
	}
	return tensor.View[float32](tensor.Tensor{DType: tensor.F32, Shape: tensor.Shape{int64(len(keys)), columns}, Data: dst})
}

// query fetches random users until ctx ends, and checks every value.
func query(ctx context.Context, live *store.Live, users int) error {
	dst, ids, keys := make([]byte, batchSize*columns*4), make([]int, batchSize), make([]string, batchSize)
	for ctx.Err() == nil {
		for i := range ids {
			ids[i] = rand.IntN(users)
			keys[i] = userKey(ids[i])
		}
		values, err := fetch(live, dst, keys, nil) // with no found, a missing key is an error
		if err != nil {
			return err
		}
		version := int(values[0]) / 50
		for i, value := range values {
			if value != feature(ids[i/columns], i%columns, version) {
				return fmt.Errorf("the row of %s is not of version %d", keys[i/columns], version)
			}
		}
	}
	return nil
}

// show prints the start of a row that exists and of one that does not.
func show(out io.Writer, live *store.Live) error {
	keys, found := []string{userKey(0), "nobody"}, make([]bool, 2)
	values, err := fetch(live, make([]byte, len(keys)*columns*4), keys, found)
	if err != nil {
		return err
	}
	for i, key := range keys {
		if found[i] {
			fmt.Fprintln(out, key, values[i*columns:][:3])
		} else {
			fmt.Fprintln(out, key, "is missing")
		}
	}
	return nil
}
