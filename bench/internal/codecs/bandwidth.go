package codecs

import (
	"bytes"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/fb"
	"github.com/tensorbop/tensorbop/bench/internal/codecs/pb"
	"github.com/tensorbop/tensorbop/bench/internal/codecs/plain"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/workloads"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	warmBytes      = 256 << 10 // within a level-2 cache
	coldBytes      = 256 << 20 // for each contender, well beyond a level-3 cache
	embeddingBytes = 20        // beside its vector
)

// Bandwidth returns the group that decodes embeddings of rising size, one after
// another in memory, and reads every byte of their vectors. "floor" reads the
// same memory without regard to records, so it is the speed of that memory.
func Bandwidth() harness.Group {
	g := harness.Group{Name: "bandwidth", Sample: sample}
	for _, heat := range []string{"warm", "cold"} {
		for _, size := range []int{64, 256, 1 << 10, 4 << 10, 16 << 10, 64 << 10, 256 << 10} {
			name := fmt.Sprintf("%s-%dB", heat, size)
			if size >= 1<<10 {
				name = fmt.Sprintf("%s-%dKiB", heat, size>>10)
			}
			g.Workloads = append(g.Workloads, harness.Workload{
				Name: name, Bytes: int64(size),
				Setup: func(env *harness.Env) ([]harness.Contender, error) {
					switch {
					case heat == "warm":
						return readers(env, size, warmBytes)
					case env.Quick:
						return readers(env, size, coldBytes/2)
					}
					return readers(env, size, coldBytes)
				},
			})
		}
	}
	return g
}

// scan reads every byte with the runtime's vector code.
func scan(b []byte) int { return bytes.Count(b, []byte{0x3f}) }

func readers(env *harness.Env, size, total int) ([]harness.Contender, error) {
	r := &workloads.Batch(1, (size-embeddingBytes)/2).Embeddings[0]
	encoded, err := wire.Marshal(r)
	if err != nil {
		return nil, err
	}
	// The floor reads our pages, since pages differ in speed, and goes on from
	// where we stop, so that neither warms the cache for the other.
	shared := newTape(encoded, total/size)
	var (
		record  workloads.EmbeddingBF16
		message pb.EmbeddingBF16
		tuple   plain.EmbeddingBF16
		all     []harness.Contender
	)
	for _, c := range []struct {
		codec
		vector func([]byte) ([]byte, error)
	}{
		{codec{name: "tensorbop", encode: func([]byte, int) ([]byte, error) { return encoded, nil }}, func(b []byte) ([]byte, error) {
			err := wire.Unmarshal(b, &record)
			return cast.Bytes(record.Vector), err
		}},
		{protobuf(r), func(b []byte) ([]byte, error) {
			err := proto.Unmarshal(b, &message)
			return message.Vector, err
		}},
		{vtprotobuf(r), func(b []byte) ([]byte, error) {
			message = pb.EmbeddingBF16{}
			err := message.UnmarshalVTUnsafe(b)
			return message.Vector, err
		}},
		{flatBuffers(r), func(b []byte) ([]byte, error) { return fb.GetRootAsEmbeddingBF16(b, 0).VectorBytes(), nil }},
		{messagePack(r), func(b []byte) ([]byte, error) {
			_, err := tuple.UnmarshalMsg(b)
			return tuple.Vector, err
		}},
	} {
		if !env.Wants(c.name) {
			continue
		}
		one, err := c.encode(newBuffer(), 1)
		if err != nil {
			return nil, err
		}
		t := shared
		if c.name != "tensorbop" {
			t = newTape(one, total/size)
		}
		all = append(all, t.recordReader(c.name, cast.Bytes(r.Vector), c.vector))
	}
	return append(all, shared.memoryReader()), nil
}

// A tape is copies of one encoded record, which its readers go round.
type tape struct {
	memory     []byte
	size, next int
}

func newTape(one []byte, count int) *tape {
	return &tape{memory: bytes.Repeat(one, count), size: len(one)}
}

func (t *tape) recordReader(name string, want []byte, vector func([]byte) ([]byte, error)) harness.Contender {
	memory, size, sum := t.memory, t.size, scan(want)
	return harness.Contender{
		Name: name,
		Check: func() error {
			got, err := vector(memory[len(memory)-size:])
			return errors.Join(err, same(got, want))
		},
		Run: func(n int) error {
			at := t.next
			for range n {
				got, err := vector(memory[at : at+size])
				if err != nil || scan(got) != sum {
					return errors.Join(errMismatch, err)
				}
				if at += size; at == len(memory) {
					at = 0
				}
			}
			t.next = at
			return nil
		},
	}
}

func (t *tape) memoryReader() harness.Contender {
	sum := scan(t.memory[:t.size])
	run := func(n int) error {
		for n > 0 {
			step := min(n, (len(t.memory)-t.next)/t.size, warmBytes/t.size)
			if scan(t.memory[t.next:][:step*t.size]) != step*sum {
				return errMismatch
			}
			n, t.next = n-step, (t.next+step*t.size)%len(t.memory)
		}
		return nil
	}
	return harness.Contender{Name: "floor", Run: run, Check: func() error { return run(2) }}
}
