package conformance_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

// The soak's calls that carry other calls: batches and futures.

// rawGather lets a batch or a future read from a file that is being swapped.
var rawGather = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("TensorStore", "Gather", methodid.Of("/TensorStore/Gather"), "", "")

// addGather adds a Gather of one row, and returns the check of its result.
func addGather(b *batch.Batch) func() error {
	row := rand.Int64N(soakRows)
	request := rpc.Raw(append(binary.LittleEndian.AppendUint64([]byte("\x19\x00\x00\x00\x01\x05\x00\x00\x00table\x00\x02\x01\x00\x00\x00"), uint64(row)), 0))
	result := batch.Call(b, rawGather, &request)
	return func() error {
		got, err := result.Get()
		if err != nil {
			return err
		}
		const head = 16 // the size of a row, their number, and the length of the data
		values := make([]uint32, soakColumns)
		if _, err := binary.Decode((*got)[head:], binary.LittleEndian, values); err != nil {
			return err
		}
		return checkValues(values, []int64{row})
	}
}

// someBatch returns a batch of chains, a stream and a Gather, and the check of all its results.
func someBatch() (*batch.Batch, func() error) {
	count := 1 + rand.N(50)
	b := &batch.Batch{Metadata: rpc.Metadata{"count": strconv.Itoa(count)}}
	checks := []func() error{addGather(b)}
	expect := func(r *batch.Result[rpc.Raw], want []byte) *batch.Result[rpc.Raw] {
		checks = append(checks, func() error {
			got, err := r.Get()
			return sameBytes(got, want, err)
		})
		return r
	}
	for range 1 + rand.N(4) {
		m := someBytes()
		last := expect(batch.Call(b, conformance.Unary, m), *m)
		for range rand.N(3) {
			last = expect(batch.Then(last, conformance.Unary), *m)
		}
	}
	stream := batch.Stream(b, conformance.Download, nil)
	expect(batch.Then(stream, conformance.Unary), nthMessage(0))
	return b, func() error {
		all, err := stream.Responses()
		if err == nil && len(all) != count {
			return fmt.Errorf("got %d messages of %d", len(all), count)
		}
		for i, got := range all {
			err = errors.Join(err, sameBytes(got, nthMessage(i), nil))
		}
		for i := 0; i < len(checks) && err == nil; i++ {
			err = checks[i]()
		}
		return err
	}
}

func soakBatch(ctx context.Context, c caller) error {
	b, check := someBatch()
	if err := b.Run(ctx, c.Client); err != nil {
		return err
	}
	return check()
}

func soakFutureBatch(ctx context.Context, c caller) error {
	b, check := someBatch()
	f, err := future.DispatchBatch(ctx, c.Client, b, future.WithCallOptions(c.owner))
	if err == nil {
		_, err = f.Wait(ctx, c.owner)
	}
	if err != nil {
		return err
	}
	return inexcusable(check())
}

// soakWait dispatches twice with one key, and waits by the id alone.
func soakWait(ctx context.Context, c caller) error {
	m, opts := someBytes(), []future.DispatchOption{future.WithKey(wire.NewUUID()), future.WithCallOptions(c.owner)}
	first, err := future.Dispatch(ctx, c.Client, conformance.Unary, m, opts...)
	if err != nil {
		return err
	}
	second, err := future.Dispatch(ctx, c.Client, conformance.Unary, someBytes(), opts...)
	if err != nil {
		return err
	}
	if first.ID() != second.ID() {
		return errors.New("one key gave two futures")
	}
	got, err := future.Resume(c.Client, conformance.Unary, first.ID()).Wait(ctx, c.owner)
	return sameBytes(got, *m, err)
}

// soakResolve takes several results from one stream: of their ids, or of all the owner's futures.
func soakResolve(ctx context.Context, c caller) error {
	var ids []wire.UUID
	due := map[wire.UUID][]byte{}
	for range 1 + rand.N(8) {
		m := someBytes()
		f, err := future.Dispatch(ctx, c.Client, conformance.Unary, m, future.WithCallOptions(c.owner))
		if err != nil {
			return err
		}
		ids, due[f.ID()] = append(ids, f.ID()), *m
	}
	asked := ids
	if rand.N(16) == 0 {
		asked = nil
	}
	for r, err := range future.Resolve(ctx, c.Client, asked, c.owner) {
		if err != nil {
			return err
		}
		if asked == nil && !slices.Contains(ids, r.ID) {
			continue // retained from an earlier call
		}
		want, ok := due[r.ID]
		if !ok {
			return fmt.Errorf("future %s came twice, or unasked", r.ID)
		}
		if err := sameBytes((*rpc.Raw)(&r.Payload), want, r.Err); err != nil {
			return inexcusable(err)
		}
		if delete(due, r.ID); asked == nil && len(due) == 0 {
			break
		}
	}
	if len(due) > 0 {
		return fmt.Errorf("%d futures were not resolved", len(due))
	}
	return nil
}

// soakCancel cancels a future that would not end before its deadline.
func soakCancel(ctx context.Context, c caller) error {
	deadline := time.Now().Add(time.Second) // ends one that an interrupted call leaves behind
	f, err := future.Dispatch(ctx, c.Client, soakBlock, someBytes(), future.WithDeadline(deadline), future.WithCallOptions(c.owner))
	if err == nil {
		err = f.Cancel(ctx, c.owner)
	}
	if err != nil {
		return err
	}
	late := time.Now().After(deadline)
	for r, err := range future.Resolve(ctx, c.Client, []wire.UUID{f.ID()}, c.owner) {
		if err != nil {
			return err
		}
		if code := rpc.CodeOf(r.Err); code != rpc.Cancelled && (!late || code != rpc.DeadlineExceeded) {
			return fmt.Errorf("a cancelled future ended as %v", code)
		}
	}
	return nil
}

// inexcusable hides the status of a future's own work, which no disturbance of its caller may reach.
func inexcusable(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(err.Error())
}
