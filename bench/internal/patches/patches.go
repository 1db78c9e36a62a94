// Package patches holds the group patch, which makes and applies the patch of a
// simulated training step.
package patches

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
)

const (
	// modelSize is several times the last-level cache.
	modelSize  = 128 << 20
	tensorSize = 8 << 20
	usualShare = 0.009
)

// Group returns the group.
func Group() harness.Group {
	return harness.Group{Name: "patch", Sample: 60 * time.Millisecond, Workloads: []harness.Workload{
		making("make-0.9%", modelSize, usualShare, 3),
		applying("apply-0.9%", 1),
		applying("apply-0.9%-all-cores", runtime.GOMAXPROCS(0)),
		making("make-0.9%-of-1MiB", 1<<20, usualShare, 19),
		making("make-8%", 16<<20, 0.08, 3),
		making("make-100%", 16<<20, 1, 3),
		following(),
	}}
}

// A step is a bfloat16 model before and after a training step.
type step struct{ old, updated []byte }

// newStep draws normal weights, and moves a share of them, at random places, by one unit
// in the last place, or with a chance that falls by half for each further unit.
func newStep(size int, share float64) step {
	r, le := rand.New(rand.NewPCG(1, 2)), binary.LittleEndian
	s := step{old: make([]byte, size)}
	for i := 0; i < size; i += 2 {
		le.PutUint16(s.old[i:], uint16(math.Float32bits(float32(r.NormFloat64()*0.02))>>16))
	}
	s.updated = bytes.Clone(s.old)
	perturb(s.updated, share, r)
	return s
}

func perturb(model []byte, share float64, r *rand.Rand) {
	le := binary.LittleEndian
	skip := func() int { return 2 * int(r.ExpFloat64()/-math.Log1p(-share)) }
	for i := skip(); i < len(model); i += 2 + skip() {
		units := (1 + int(r.ExpFloat64()/math.Ln2)) * (1 - 2*r.IntN(2))
		le.PutUint16(model[i:], le.Uint16(model[i:])+uint16(units))
	}
}

func tensors(model []byte) (all []tensor.Tensor) {
	for i := 0; i < len(model); i += tensorSize {
		data := model[i:min(i+tensorSize, len(model))]
		all = append(all, tensor.Tensor{Name: fmt.Sprint("layer.", len(all)), DType: tensor.BF16, Shape: tensor.Shape{int64(len(data) / 2048), 1024}, Data: data})
	}
	return all
}

func source(model []byte) *patch.Source { return patch.Memory(tensors(model), nil) }

func diff(dst []byte, old, updated []byte) ([]byte, error) {
	b := bytes.NewBuffer(dst[:0])
	_, err := patch.Diff(context.Background(), b, source(old), source(updated))
	return b.Bytes(), err
}

// undiff is the reverse of diff, into other memory.
func undiff(dst, old, data []byte) error {
	p, err := patch.Parse(data)
	if err != nil {
		return err
	}
	result, err := p.On(context.Background(), source(old))
	if err != nil {
		return err
	}
	return result.ReadInto(context.Background(), tensors(dst))
}

// onCores returns the Timed of a contender that may use so many cores.
func onCores(cores int, op func() error) func(int) (time.Duration, error) {
	return func(n int) (time.Duration, error) {
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
		start := time.Now()
		for range n {
			if err := op(); err != nil {
				return 0, err
			}
		}
		return time.Since(start), nil
	}
}

func same(got, want []byte) error {
	if !bytes.Equal(got, want) {
		return errors.New("the patched model differs")
	}
	return nil
}

// memmove copies the model, an equal share on each core.
func memmove(model []byte, cores int) harness.Contender {
	dst := make([]byte, len(model))
	op := func() error {
		var group sync.WaitGroup
		for i, share := 0, (len(model)/cores+4095)&^4095; i < len(model); i += share {
			group.Go(func() { copy(dst[i:], model[i:min(i+share, len(model))]) })
		}
		group.Wait()
		return nil
	}
	return harness.Contender{Name: "memmove", Timed: onCores(cores, op), Check: func() error { return errors.Join(op(), same(dst, model)) }}
}

// A maker makes a step's patch, and can apply it to the old model.
type maker struct {
	make  func() (size int, err error)
	apply func(dst []byte) error
}

func (m maker) contender(name string, cores int, s step) harness.Contender {
	var size int
	op := func() (err error) { size, err = m.make(); return err }
	return harness.Contender{
		Name: name, Timed: onCores(cores, op),
		Check: func() error {
			got := make([]byte, len(s.old))
			return errors.Join(op(), m.apply(got), same(got, s.updated))
		},
		Metrics: func(int) map[string]float64 {
			return map[string]float64{"times_smaller": float64(len(s.old)) / float64(size)}
		},
	}
}

func making(name string, size int, share float64, zstdLevel int) harness.Workload {
	return harness.Workload{Name: name, Bytes: int64(size), Setup: func(env *harness.Env) ([]harness.Contender, error) {
		s := newStep(size, share)
		var data []byte
		ours := maker{
			make:  func() (_ int, err error) { data, err = diff(data, s.old, s.updated); return len(data), err },
			apply: func(dst []byte) error { return undiff(dst, s.old, data) },
		}
		all := []harness.Contender{ours.contender("tensorbop", 1, s)}
		if size == modelSize {
			all = append(all, ours.contender("tensorbop-all-cores", runtime.GOMAXPROCS(0), s), memmove(s.old, 1))
		}
		xor, err := newXOR(env, zstdLevel)
		if err != nil {
			return nil, err
		}
		all = append(all, xor.maker(s).contender("xor-zstd", 1, s))
		if command, err := patchFrom(env, s, zstdLevel); err != nil {
			return nil, err
		} else if command != nil {
			all = append(all, command.contender("zstd-patch-from", 1, s))
		}
		return all, nil
	}}
}

// applying times applying a patch in place, from its bytes. Each contender applies the
// step and its reverse by turns.
func applying(name string, cores int) harness.Workload {
	return harness.Workload{Name: name, Bytes: modelSize, Setup: func(env *harness.Env) ([]harness.Contender, error) { return appliers(env, cores) }}
}

func appliers(env *harness.Env, cores int) ([]harness.Contender, error) {
	s := newStep(modelSize, usualShare)
	forward, err := diff(nil, s.old, s.updated)
	if err != nil {
		return nil, err
	}
	backward, err := diff(nil, s.updated, s.old)
	if err != nil {
		return nil, err
	}
	inPlace := func(name string, apply func(model []byte, turn int) error) harness.Contender {
		model, turn := bytes.Clone(s.old), 1
		op := func() error { turn ^= 1; return apply(model, turn) }
		return harness.Contender{Name: name, Timed: onCores(cores, op), Check: func() error {
			return errors.Join(op(), same(model, s.updated), op(), same(model, s.old))
		}}
	}
	ours := func(hashing bool) func([]byte, int) error {
		return func(model []byte, turn int) error {
			p, err := patch.Parse([][]byte{forward, backward}[turn])
			if err != nil {
				return err
			}
			var opts []patch.Option
			if !hashing {
				opts = []patch.Option{patch.WithBase(p.Summary().Base), patch.WithoutHashing()}
			}
			_, err = p.Apply(context.Background(), patch.Targets(tensors(model)), opts...)
			return err
		}
	}
	all := []harness.Contender{
		inPlace("tensorbop", ours(false)), // which, as the others, does not hash the model
		inPlace("tensorbop-hashing", ours(true)),
		memmove(s.old, cores),
	}
	if cores > 1 {
		return all, nil
	}
	xor, err := newXOR(env, 3)
	if err != nil {
		return nil, err
	}
	xor.make(s)
	return append(all, inPlace("xor-zstd", func(model []byte, _ int) error { return xor.apply(model) })), nil
}
