package kernels

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/cast"
)

// A batch is valid input for one kind of check, ours and the Go loop. Each
// returns the first offender or -1. flip spoils the last element, or mends it.
type batch struct {
	ours, scalar func() int
	flip         func()
}

// Bounds returns the group that checks batches. The stride workloads check the
// counts of bfloat16 vectors, and are named by vectors and dimensions. Each
// count costs a whole cache line, so the larger ones wait for the cache.
func Bounds() harness.Group {
	g := harness.Group{Name: "bounds"}
	add := func(name string, n, bytes int, build func(n int) batch) {
		g.Workloads = append(g.Workloads, harness.Workload{
			Name:  name,
			Bytes: int64(n * bytes),
			Setup: func(*harness.Env) ([]harness.Contender, error) {
				b := build(n)
				return append(onEachPath(b.contender("", b.ours, n)), b.contender("scalar", b.scalar, n)), nil
			},
		})
	}
	for _, s := range []size{{"1Ki", 1 << 10}, {"16Ki", 16 << 10}} {
		add("rows-"+s.name, s.n, 8, rows)
		add("spans-"+s.name, s.n, 16, spans)
		add("bools-"+s.name, s.n, 1, bools)
	}
	add("stride-256x32", 256, 4, func(n int) batch { return counts(n, 32) })
	add("stride-256x768", 256, 4, func(n int) batch { return counts(n, 768) })
	add("stride-1Kix128", 1<<10, 4, func(n int) batch { return counts(n, 128) })
	return g
}

func (b batch) contender(name string, check func() int, n int) harness.Contender {
	run := func(times int) error {
		for range times {
			if check() >= 0 {
				return errors.New("valid input was refused")
			}
		}
		return nil
	}
	return harness.Contender{Name: name, Run: run, Check: func() error {
		b.flip()
		got := check()
		b.flip()
		if got != n-1 {
			return fmt.Errorf("the offender is at %d, not %d", n-1, got)
		}
		return run(1)
	}}
}

const limit = 1 << 30

func below(limit uint64, n int) []uint64 {
	random, values := rand.New(rand.NewPCG(1, 2)), make([]uint64, n)
	for i := range values {
		values[i] = random.Uint64N(limit)
	}
	return values
}

func rows(n int) batch {
	values := below(limit, n)
	return batch{
		ours:   func() int { return asm.CheckRows(cast.Signed(values), limit) },
		scalar: func() int { return scalarRows(values, limit) },
		flip:   func() { values[n-1] ^= limit },
	}
}

func spans(n int) batch {
	offsets, lengths := below(limit/2, n), below(limit/4, n)
	return batch{
		ours:   func() int { return asm.CheckSpans(offsets, lengths, limit) },
		scalar: func() int { return scalarSpans(offsets, lengths, limit) },
		flip:   func() { lengths[n-1] = ^lengths[n-1] },
	}
}

func bools(n int) batch {
	b := make([]byte, n)
	for i, v := range below(2, n) {
		b[i] = byte(v)
	}
	return batch{
		ours:   func() int { return asm.CheckBools(b) },
		scalar: func() int { return scalarBools(b) },
		flip:   func() { b[n-1] ^= 2 },
	}
}

func counts(n int, dimensions uint32) batch {
	stride := 4 + 2*int(dimensions)
	b := make([]byte, n*stride)
	for i := range n {
		binary.LittleEndian.PutUint32(b[i*stride:], dimensions)
	}
	return batch{
		ours:   func() int { return asm.CheckStride(b, stride, n, dimensions) },
		scalar: func() int { return scalarStride(b, stride, n, dimensions) },
		flip:   func() { b[(n-1)*stride] ^= 1 },
	}
}

func scalarRows(rows []uint64, limit uint64) int {
	for i := range rows {
		if rows[i] >= limit {
			return i
		}
	}
	return -1
}

func scalarSpans(offsets, lengths []uint64, size uint64) int {
	lengths = lengths[:len(offsets)]
	for i := range offsets {
		if offsets[i] > size || lengths[i] > size-offsets[i] {
			return i
		}
	}
	return -1
}

func scalarBools(b []byte) int {
	for i := range b {
		if b[i] > 1 {
			return i
		}
	}
	return -1
}

func scalarStride(b []byte, stride, n int, want uint32) int {
	for i := range n {
		if binary.LittleEndian.Uint32(b[i*stride:]) != want {
			return i
		}
	}
	return -1
}
