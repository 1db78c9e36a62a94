// Featurestore takes a feature table from Parquet to lookups during an update. It converts
// the table into partitions and publishes it. Four servers follow two partitions each, and a
// client keeps asking them while an update of 1% of the rows is published.
//
//	go run ./examples/featurestore
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/tensor/columnar"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const partitions = 4

func main() {
	users := flag.Int("users", 200_000, "rows in the table")
	flag.Parse()
	if err := run(context.Background(), os.Stdout, max(*users, 1000)); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer, users int) error {
	dir, err := os.MkdirTemp("", "featurestore")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	repository, err := repo.Open(ctx, filepath.Join(dir, "repository"))
	if err != nil {
		return err
	}
	defer repository.Close()
	job := job{dir, users, repository}
	if err := job.build(ctx); err != nil {
		return err
	}
	servers, err := startServers(ctx, repository)
	if err != nil {
		return err
	}
	defer servers.stop()
	if err := show(ctx, out, servers.client, users); err != nil {
		return err
	}

	// Neither the update nor the servers' swaps interrupt the lookups.
	tasks, running := errgroup.WithContext(ctx)
	tasks.Go(func() error { return queryUntilUpdated(running, servers.client, users) })
	tasks.Go(func() error { return job.update(running, out) })
	if err := tasks.Wait(); err != nil {
		return err
	}
	status := servers.awaitVersion(ctx, 2)
	fmt.Fprintf(out, "a server fetched %.1f%% of its partitions' size\n", 100*float64(status.PatchBytes)/float64(status.Version.Size()))
	return show(ctx, out, servers.client, users)
}

// A job is the batch side of the feature store.
type job struct {
	dir        string
	users      int
	repository *repo.Repository
}

func (j job) table() string { return filepath.Join(j.dir, "users") }

// build is "tensorbop convert --key-column id --partitions 4", and then "publish".
func (j job) build(ctx context.Context) error {
	data, err := writeParquet(ctx, filepath.Join(j.dir, "day1.parquet"), j.users, 1)
	if err != nil {
		return err
	}
	if err := columnar.Convert(ctx, j.table(), data, columnar.WithKeyColumn("id"), columnar.WithPartitions(partitions)); err != nil {
		return err
	}
	return j.publish(ctx)
}

// update is "tensorbop update --delete", and then "publish".
func (j job) update(ctx context.Context, out io.Writer) error {
	changes, err := writeParquet(ctx, filepath.Join(j.dir, "day2.parquet"), j.users, 2)
	if err != nil {
		return err
	}
	old, err := store.Open(j.table())
	if err != nil {
		return err
	}
	defer old.Close()
	done, err := columnar.Update(ctx, j.table(), old, changes, columnar.WithKeyColumn("id"), columnar.WithDeletes(strconv.Itoa(deletedUser)))
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "replaced %d rows, added %d and deleted %d\n", done.Replaced, done.Added, done.Deleted)
	return j.publish(ctx)
}

func (j job) publish(ctx context.Context) error {
	table, err := store.Open(j.table())
	if err != nil {
		return err
	}
	defer table.Close()
	_, err = j.repository.Publish(ctx, table, nil)
	return err
}
