//go:build cgo && unix

package arena_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/testing/cdevice"
)

func TestCSuppliesMemoryAndConsumesSlots(t *testing.T) {
	both := cdevice.HostAlloc()
	both.Register, both.Unregister = cdevice.HostRegister().Register, cdevice.HostRegister().Unregister
	sources := map[string]arena.Hooks{"alloc": cdevice.HostAlloc(), "register": cdevice.HostRegister(), "both": both}
	model := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(model)

	for name, hooks := range sources {
		for _, align := range []int{64, 128, 256, 4096} {
			t.Run(fmt.Sprint(name, align), func(t *testing.T) {
				foreign, err := arena.NewForeign(hooks)
				require.NoError(t, err)
				ring, err := arena.NewRing(4, 5003, arena.WithAlign(align), arena.WithAllocator(foreign))
				require.NoError(t, err)
				require.Equal(t, hooks.Alloc != nil, cdevice.HostBlocks() == 1)

				got, report := stage(t, ring, model)
				require.True(t, bytes.Equal(model, got))
				require.GreaterOrEqual(t, report.Align, align)
				require.Equal(t, (len(model)+5002)/5003, report.Copies)
				require.Positive(t, report.Reordered)
				require.NoError(t, ring.Close())
				require.Zero(t, cdevice.HostBlocks())
			})
		}
	}
}

func stage(t *testing.T, ring *arena.Ring, model []byte) ([]byte, cdevice.Report) {
	memory := make([]byte, len(model))
	device, err := cdevice.Start(ring, memory, 3)
	require.NoError(t, err)
	for offset := 0; offset < len(model); {
		slot := acquire(t, ring)
		n := copy(slot.Bytes(), model[offset:])
		device.Copy(offset, slot.Bytes()[:n], slot)
		offset += n
	}
	report, err := device.Stop()
	require.NoError(t, err)
	require.NoError(t, ring.Wait(t.Context()))
	return memory, report
}

func TestArenaOverCMemory(t *testing.T) {
	foreign, err := arena.NewForeign(cdevice.HostAlloc())
	require.NoError(t, err)
	checkAllocations(t, foreign)
	require.Zero(t, cdevice.HostBlocks())
}
