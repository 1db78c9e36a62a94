// Package codecs measures decoding and encoding on the Bebop paper's workloads.
//
// Every contender reuses its record and its buffer, and is reached through one
// indirect call. The rivals' schemas suit them: vectors and UUIDs are bytes, a
// map is a list of entries, and a JSON value is one record with a field for each
// branch, so that they can reuse all of their memory.
package codecs

import (
	"errors"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/testing/workloads"
)

const sample = 10 * time.Millisecond

var errMismatch = errors.New("the decoded record differs from the original")

// A codec is one contender holding one workload's record in its own types.
type codec struct {
	name string
	// encode encodes the record n times over buffer, which has room, and returns
	// the last result.
	encode func(buffer []byte, n int) ([]byte, error)
	// decode decodes data n times.
	decode func(data []byte, n int) error
	// verify compares the result of the last decode, of data, with the record.
	verify func(data []byte) error
}

func contenders(w workloads.Workload) []codec {
	r := w.Record()
	return []codec{ours(w), protobuf(r), vtprotobuf(r), flatBuffers(r), messagePack(r), sonicJSON(r)}
}

// newBuffer returns room for any record.
func newBuffer() []byte { return make([]byte, 512<<10) }

// roundTrip encodes and decodes n times.
func (c codec) roundTrip(buffer []byte, n int) (data []byte, err error) {
	for i := 0; i < n && err == nil; i++ {
		if data, err = c.encode(buffer, 1); err == nil {
			err = c.decode(data, 1)
		}
	}
	return data, err
}

// contender times run. Its check goes round twice, since reuse must be right too.
//
// A large copy is up to 40% slower when its target lies a little above its
// source within a page, which would favour whoever has the lucky length of
// header. So each sample puts the buffer at another offset, the same for all.
func (c codec) contender(run func(input, buffer []byte, n int) error) harness.Contender {
	const page, step = 4096, 25 * 64
	var input []byte
	memory, offset := newBuffer(), 0
	return harness.Contender{
		Name: c.name,
		Check: func() error {
			data, err := c.roundTrip(memory, 2)
			if err != nil {
				return err
			}
			input = append([]byte(nil), data...)
			return c.verify(data)
		},
		Start: func() { offset = 0 },
		Run: func(n int) error {
			offset = (offset + step) % page
			return run(input, memory[offset:], n)
		},
		Metrics: func(int) map[string]float64 { return map[string]float64{"wire_bytes": float64(len(input))} },
	}
}

// group holds the 19 workloads of the paper's decoding table.
func group(name string, setup func(workloads.Workload) []harness.Contender) harness.Group {
	g := harness.Group{Name: name, Sample: sample}
	for _, w := range workloads.All() {
		if w.Speedup > 0 {
			g.Workloads = append(g.Workloads, harness.Workload{
				Name:  w.Name,
				Setup: func(*harness.Env) ([]harness.Contender, error) { return setup(w), nil },
			})
		}
	}
	return g
}

// Decode returns the group that decodes. "tensorbop" resets an arena each time,
// if the record needs one; "tensorbop-heap" has none. "floor" is hand-written.
func Decode() harness.Group {
	return group("decode", func(w workloads.Workload) (all []harness.Contender) {
		for _, c := range append(contenders(w), decodingVariants(w)...) {
			all = append(all, c.contender(func(input, _ []byte, n int) error { return c.decode(input, n) }))
		}
		return all
	})
}

// Encode returns the group that encodes. "tensorbop-gather" leaves large arrays
// in place, and "memmove" copies our encoded bytes.
func Encode() harness.Group {
	return group("encode", func(w workloads.Workload) (all []harness.Contender) {
		for _, c := range append(contenders(w), memmove(w)) {
			all = append(all, c.contender(func(_, buffer []byte, n int) error {
				_, err := c.encode(buffer, n)
				return err
			}))
		}
		return append(all, gathering(w))
	})
}

// RoundTrip returns the group that encodes and then decodes.
func RoundTrip() harness.Group {
	return group("roundtrip", func(w workloads.Workload) (all []harness.Contender) {
		for _, c := range contenders(w) {
			all = append(all, c.contender(func(_, buffer []byte, n int) error {
				_, err := c.roundTrip(buffer, n)
				return err
			}))
		}
		return all
	})
}
