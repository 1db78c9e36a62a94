//go:build cgo && unix

package cdevice

/*
#cgo CFLAGS: -pthread
#cgo LDFLAGS: -pthread
#include <sys/mman.h>
#include "device.h"
*/
import "C"

import (
	"errors"
	"runtime"
	"runtime/cgo"
	"sync"
	"unsafe"

	"github.com/tensorbop/tensorbop/arena"
)

// HostAlloc returns hooks that allocate with malloc, never aligned to more than 8 bytes.
func HostAlloc() arena.Hooks {
	return arena.Hooks{
		Alloc: func(size int) (unsafe.Pointer, error) { return C.device_host_alloc(C.size_t(size)), nil },
		Free:  func(p unsafe.Pointer) error { C.device_host_free(p); return nil },
	}
}

// HostBlocks returns how many blocks from [HostAlloc] are not yet freed.
func HostBlocks() int { return int(C.device_host_blocks()) }

// HostRegister returns hooks that pin Go's pages with mlock.
func HostRegister() arena.Hooks {
	return arena.Hooks{
		Register: func(p unsafe.Pointer, size int) error {
			if failed, err := C.mlock(p, C.size_t(size)); failed != 0 {
				return err
			}
			return nil
		},
		Unregister: func(p unsafe.Pointer, size int) error {
			if failed, err := C.munlock(p, C.size_t(size)); failed != 0 {
				return err
			}
			return nil
		},
	}
}

// A Device copies from slots into its memory.
type Device struct {
	c      *C.device
	ring   *arena.Ring
	memory []byte
	pin    runtime.Pinner
	handle cgo.Handle

	mu  sync.Mutex // Go's race detector does not see C's locks
	err error
}

// Report is what the device's thread saw.
type Report struct {
	// Align is the largest power of two that divides every source address.
	Align int
	// Copies counts all copies, and Reordered those that overtook an earlier one.
	Copies, Reordered int
}

// Start runs a device over memory, which is not empty, fed from ring. It lets
// batch copies queue up, and then does the newest first; so batch must not be
// more than the slots that the producer can spare.
func Start(ring *arena.Ring, memory []byte, batch int) (*Device, error) {
	d := &Device{ring: ring, memory: memory}
	d.pin.Pin(&memory[0])
	d.handle = cgo.NewHandle(d)
	d.c = C.device_start(unsafe.Pointer(&memory[0]), C.size_t(ring.Slots()), C.size_t(max(batch, 1)), C.uintptr_t(d.handle))
	if d.c == nil {
		d.handle.Delete()
		d.pin.Unpin()
		return nil, errors.New("cdevice: cannot start a thread")
	}
	return d, nil
}

// Copy queues a copy of data, a part of slot, to offset in the device's memory,
// and returns at once. The device releases the slot.
func (d *Device) Copy(offset int, data []byte, slot arena.Slot) {
	_ = d.memory[offset:][:len(data):len(data)] // C would not check
	d.mu.Lock()
	defer d.mu.Unlock()
	C.device_copy(d.c, C.size_t(offset), unsafe.Pointer(unsafe.SliceData(data)), C.size_t(len(data)), C.uintptr_t(slot.Token()))
}

//export cdeviceCopied
func cdeviceCopied(owner, token C.uintptr_t) {
	d := cgo.Handle(owner).Value().(*Device)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.err = errors.Join(d.err, d.ring.Slot(uintptr(token)).Release())
}

// Stop finishes the queued copies and ends the thread. The error is that of
// releasing the slots.
func (d *Device) Stop() (Report, error) {
	r := C.device_stop(d.c)
	d.handle.Delete()
	d.pin.Unpin()
	d.mu.Lock()
	defer d.mu.Unlock()
	return Report{int(r.address_bits & -r.address_bits), int(r.copies), int(r.reordered)}, d.err
}
