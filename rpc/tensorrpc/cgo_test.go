//go:build cgo && unix

package tensorrpc_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/testing/cdevice"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

func TestCSuppliesTheRingAndConsumesShards(t *testing.T) {
	var want []byte
	var starts []int
	for _, source := range sample() {
		starts, want = append(starts, len(want)), append(want, source.Data...)
	}
	foreign, err := arena.NewForeign(cdevice.HostAlloc())
	require.NoError(t, err)
	for name, start := range sources(t, write(t, "m.safetensors", sample())) {
		for _, align := range []int{64, 128, 256, 4096} {
			ring, memory := newRing(t, 4, 20_003, arena.WithAlign(align), arena.WithAllocator(foreign)), make([]byte, len(want))
			device, err := cdevice.Start(ring, memory, 3)
			require.NoError(t, err)
			stream, err := start(t.Context(), tensorrpc.WithRing(ring))
			require.NoError(t, err)
			for shard, err := range stream.All() {
				require.NoError(t, err)
				device.Copy(starts[shard.Tensor]+int(shard.Offset), shard.Data, shard.Slot)
			}
			report, err := device.Stop()
			require.NoError(t, err)
			require.True(t, string(want) == string(memory), name)
			require.GreaterOrEqual(t, report.Align, align)
			require.Positive(t, report.Reordered)
		}
	}
}
