package patches

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/servers"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/repo"
)

// following times how soon a step is live on the far side of a link of 1 Gbit/s. The clock
// starts when the near side serves it.
func following() harness.Workload {
	return harness.Workload{Name: "follow-1Gbit", Samples: 3, Setup: func(env *harness.Env) ([]harness.Contender, error) {
		size := 1 << 30
		if env.Quick {
			size = 256 << 20
		}
		f, err := newFleet(env, size)
		if err != nil {
			return nil, err
		}
		return []harness.Contender{f.byPatch(), f.byPull()}, nil
	}}
}

// A fleet is a trainer in this process, "serve --follow" of its repository, and another
// that follows the first across a link.
type fleet struct {
	ctx        context.Context
	model      []byte
	random     *rand.Rand
	repository *repo.Repository
	link       *link

	near, far, across *tensorrpc.Client // across is the near server, through the link
	nearSaw, farSaw   <-chan sighting
}

// A sighting is when a server began to serve a version.
type sighting struct {
	number int64
	at     time.Time
}

func newFleet(env *harness.Env, size int) (f *fleet, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	env.Cleanup(cancel)
	const drawn = 32 << 20 // repeating the weights helps no contender: a patch's chunks are independent
	f = &fleet{ctx: ctx, model: bytes.Repeat(newStep(drawn, usualShare).old, size/drawn), random: rand.New(rand.NewPCG(3, 4))}
	dir, err := env.TempDir()
	if err != nil {
		return nil, err
	}
	if f.repository, err = repo.Open(ctx, dir); err != nil {
		return nil, err
	}
	env.Cleanup(func() { f.repository.Close() })
	if _, err := f.repository.PublishTensors(ctx, tensors(f.model), nil); err != nil {
		return nil, err
	}
	command, err := servers.Command(env)
	if err != nil {
		return nil, err
	}
	near, err := servers.Serve(env, command, dir, "--follow")
	if err != nil {
		return nil, err
	}
	if f.link, err = newLink(env, strings.TrimPrefix(near.Address, "tcp://")); err != nil {
		return nil, err
	}
	far, err := servers.Serve(env, command, f.link.url, "--follow")
	if err != nil {
		return nil, err
	}
	for client, url := range map[**tensorrpc.Client]string{&f.near: near.Address, &f.far: far.Address, &f.across: f.link.url} {
		if *client, err = tensorrpc.Dial(url); err != nil {
			return nil, err
		}
		env.Cleanup(func() { (*client).Close() })
	}
	f.nearSaw, f.farSaw = f.watch(f.near), f.watch(f.far)
	f.link.throttled.Store(true)
	return f, nil
}

func (f *fleet) watch(c *tensorrpc.Client) <-chan sighting {
	saw := make(chan sighting, 64)
	go func() {
		defer close(saw)
		for v, err := range c.Watch(f.ctx) {
			if err != nil {
				return
			}
			saw <- sighting{v.Number, time.Now()}
		}
	}()
	return saw
}

func await(saw <-chan sighting, number int64) (time.Time, error) {
	for s := range saw {
		if s.number == number {
			return s.at, nil
		}
	}
	return time.Time{}, fmt.Errorf("version %d never went live", number)
}

// holds returns an error unless the server has the trainer's weights.
func (f *fleet) holds(c *tensorrpc.Client) error {
	pulled, err := c.Pull(f.ctx)
	if err != nil {
		return err
	}
	defer pulled.Close()
	want := map[string][]byte{}
	for _, t := range tensors(f.model) {
		want[t.Name] = t.Data
	}
	for _, t := range pulled.Tensors {
		err = errors.Join(err, same(t.Data, want[t.Name]))
		delete(want, t.Name)
	}
	if len(want) > 0 {
		return errors.New("the server lacks tensors")
	}
	return err
}

func (f *fleet) byPatch() harness.Contender {
	var publishing, toNear time.Duration
	var crossed int64
	step := func(int) (time.Duration, error) {
		perturb(f.model, usualShare, f.random)
		start, before := time.Now(), f.link.bytes.Load()
		v, err := f.repository.PublishTensors(f.ctx, tensors(f.model), nil)
		if err != nil {
			return 0, err
		}
		published := time.Now()
		near, nearErr := await(f.nearSaw, v.Number)
		far, farErr := await(f.farSaw, v.Number)
		publishing, toNear, crossed = publishing+published.Sub(start), toNear+near.Sub(published), crossed+f.link.bytes.Load()-before
		return far.Sub(near), errors.Join(nearErr, farErr)
	}
	return harness.Contender{
		Name: "tensorbop", Timed: step,
		Check: func() error { _, err := step(1); return errors.Join(err, f.holds(f.far)) },
		Start: func() { publishing, toNear, crossed = 0, 0, 0 },
		Metrics: func(ops int) map[string]float64 {
			each := func(d time.Duration) float64 { return d.Seconds() * 1000 / float64(ops) }
			return map[string]float64{"wire_bytes": float64(crossed) / float64(ops), "publish_ms": each(publishing), "first_server_ms": each(toNear)}
		},
	}
}

func (f *fleet) byPull() harness.Contender {
	var crossed int64
	return harness.Contender{
		Name: "full-pull", Check: func() error { return f.holds(f.near) },
		Timed: func(int) (time.Duration, error) {
			start, before := time.Now(), f.link.bytes.Load()
			pulled, err := f.across.Pull(f.ctx)
			if err != nil {
				return 0, err
			}
			defer pulled.Close()
			crossed += f.link.bytes.Load() - before
			return time.Since(start), nil
		},
		Metrics: func(ops int) map[string]float64 {
			return map[string]float64{"wire_bytes": float64(crossed) / float64(ops)}
		},
	}
}
