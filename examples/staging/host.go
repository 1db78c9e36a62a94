//go:build !cuda

package main

import (
	"crypto/sha256"
	"errors"
	"hash"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// useDevice has nothing to choose.
func useDevice() error { return nil }

// pinnedMemory returns plain pages. Add [arena.WithLock] where the limit on locked
// memory allows the ring's 32 MiB.
func pinnedMemory() (arena.Allocator, error) { return arena.NewPages(), nil }

// A device stands in for a GPU. It keeps only a hash of each tensor.
type device struct {
	hashes []hash.Hash
	queue  chan tensorrpc.Shard
	done   chan error
}

func openDevice(ring *arena.Ring, tensors []store.Info) (*device, error) {
	d := &device{queue: make(chan tensorrpc.Shard, ring.Slots()), done: make(chan error)}
	for range tensors {
		d.hashes = append(d.hashes, sha256.New())
	}
	go func() {
		var err error
		for shard := range d.queue {
			d.hashes[shard.Tensor].Write(shard.Data)
			err = errors.Join(err, shard.Slot.Release())
		}
		d.done <- err
	}()
	return d, nil
}

// copyAsync returns at once. The device releases the slot when it has read it.
func (d *device) copyAsync(shard tensorrpc.Shard) error {
	d.queue <- shard
	return nil
}

// wait returns when all copies are done.
func (d *device) wait() error {
	close(d.queue)
	return <-d.done
}

func (d *device) sha256(tensor int) ([]byte, error) { return d.hashes[tensor].Sum(nil), nil }

func (d *device) close() {}
