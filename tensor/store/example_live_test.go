//go:build !windows

package store_test

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/tensor/store"
)

func ExampleLive() {
	dir, err := os.MkdirTemp("", "store")
	check(err)
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "model.tbop")
	publish := func(version string) {
		check(store.Write(path, nil, store.WithMetadata(map[string]string{"version": version})))
	}

	publish("1")
	live, err := store.OpenLive(path, store.WithChecks(store.CheckOnOpen))
	check(err)
	defer live.Close()
	running, err := live.Acquire()
	check(err)
	defer running.Release()

	publish("2")
	check(live.Reload())
	next, err := live.Acquire()
	check(err)
	defer next.Release()
	fmt.Println(running.Metadata(), next.Metadata())
	// Output: map[version:1] map[version:2]
}
