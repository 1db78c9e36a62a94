package codecs

import (
	"bytes"
	"encoding"
	"encoding/binary"
	"errors"
	"reflect"
	"unsafe"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/testing/workloads"
	"github.com/tensorbop/tensorbop/wire"
)

func same(got, want any) error {
	if !reflect.DeepEqual(got, want) {
		return errMismatch
	}
	return nil
}

// usesArena reports whether decoding the workload takes anything from an arena.
func usesArena(w workloads.Workload) bool {
	d := wire.Decoder{Arena: arena.New()}
	data, err := wire.Marshal(w.Record())
	return err != nil || d.Decode(data, w.Zero()) != nil || d.Arena.Size() > 0
}

func ours(w workloads.Workload) codec {
	if usesArena(w) {
		return oursWith("tensorbop", w, arena.New())
	}
	return oursWith("tensorbop", w, nil)
}

func oursWith(name string, w workloads.Workload, a *arena.Arena) codec {
	r, got, d := w.Record().(encoding.BinaryAppender), w.Zero(), &wire.Decoder{Arena: a}
	return codec{
		name: name,
		encode: func(buffer []byte, n int) (b []byte, err error) {
			for ; n > 0 && err == nil; n-- {
				b, err = r.AppendBinary(buffer[:0])
			}
			return b, err
		},
		decode: func(data []byte, n int) error {
			for range n {
				if a != nil {
					a.Reset()
				}
				if err := d.Decode(data, got); err != nil {
					return err
				}
			}
			return nil
		},
		verify: func([]byte) error { return same(got, r) },
	}
}

func decodingVariants(w workloads.Workload) []codec {
	if usesArena(w) {
		return []codec{oursWith("tensorbop-heap", w, nil)}
	}
	if want, ok := w.Record().(*workloads.EmbeddingBF16); ok {
		c, got := ours(w), new(workloads.EmbeddingBF16)
		c.name, c.verify = "floor", func([]byte) error { return same(got, want) }
		c.decode = func(data []byte, n int) error {
			for range n {
				if err := decodeByHand(got, data); err != nil {
					return err
				}
			}
			return nil
		}
		return []codec{c}
	}
	return nil
}

var errLength = errors.New("wrong length")

// decodeByHand is the least that a safe decoder of an embedding can do.
//
//go:noinline
func decodeByHand(r *workloads.EmbeddingBF16, data []byte) error {
	if len(data) <= 20 || 2*uint64(binary.LittleEndian.Uint32(data[16:])) != uint64(len(data)-20) {
		return errLength
	}
	r.ID = wire.UUID(data)
	r.Vector = unsafe.Slice((*wire.BFloat16)(unsafe.Pointer(&data[20])), (len(data)-20)/2)
	return nil
}

func memmove(w workloads.Workload) codec {
	c := ours(w)
	from, err := wire.Marshal(w.Record())
	c.name, c.encode = "memmove", func(buffer []byte, n int) ([]byte, error) {
		for range n {
			copy(buffer, from)
		}
		return buffer[:len(from)], err
	}
	return c
}

func gathering(w workloads.Workload) harness.Contender {
	var (
		e      wire.Encoder
		b      []byte
		pieces [][]byte
	)
	r := w.Record()
	run := func(n int) (err error) {
		for ; n > 0 && err == nil; n-- {
			e.Reset()
			b, err = e.Append(b[:0], r)
			pieces = e.Buffers(pieces[:0], b)
		}
		return err
	}
	return harness.Contender{Name: "tensorbop-gather", Run: run, Check: func() error {
		got := w.Zero()
		return errors.Join(run(2), wire.Unmarshal(bytes.Join(pieces, nil), got), same(got, r))
	}}
}
