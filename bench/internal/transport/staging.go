package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Staging returns the group "staging".
//
//   - ring-*: shards from a server process through a ring of 32 MiB, whose slots
//     another goroutine takes and releases. raw reads a bare socket into the same
//     ring, and floor into one buffer.
//   - file-4MiB: the same from a file in the page cache. raw is pread.
//     tensorbop-direct reads past the cache, and so measures the disk.
//   - hand-over: Map of a sparse file of 4 GB (tensorbop) and of 40 MB, a read of
//     its first and last byte, and Close.
func Staging() harness.Group {
	socket := []string{"tensorbop", "tensorbop-checksum", "raw", "floor"}
	return harness.Group{Name: "staging", Sample: 70 * time.Millisecond, Turns: 3, Workloads: []harness.Workload{
		ringWorkload("ring-1MiB", 1<<20, socket),
		ringWorkload("ring-4MiB", 4<<20, socket),
		{Name: "file-4MiB", Bytes: 4 << 20, Setup: fileToRing},
		{Name: "hand-over", Setup: handOvers},
	}}
}

const (
	ringSize   = 32 << 20
	ringPrefix = "ring/" // of the group's systems
)

func init() {
	maps.Copy(systems, map[string]system{
		ringPrefix + "tensorbop":          {ours{}.serve, dialRing()},
		ringPrefix + "tensorbop-checksum": {ours{}.serve, dialRing(tensorrpc.WithChecksums())},
		ringPrefix + "raw":                {serveRaw, dialRawRing},
		ringPrefix + "floor":              {serveRaw, dialRaw},
	})
}

func ringWorkload(name string, slotSize int, contenders []string) harness.Workload {
	return harness.Workload{Name: name, Bytes: int64(slotSize), Setup: func(env *harness.Env) ([]harness.Contender, error) {
		var names []string
		for _, name := range contenders {
			if env.Wants(name) {
				names = append(names, ringPrefix+name)
			}
		}
		env.Wants = func(string) bool { return true }
		out, err := workload(name, job{Kind: shards, Size: slotSize}, names).Setup(env)
		for i := range out {
			out[i].Name = strings.TrimPrefix(out[i].Name, ringPrefix)
		}
		return out, err
	}}
}

// A stager is a client whose shards pass through a ring to another goroutine.
type stager struct {
	ring   *arena.Ring
	fill   func(n int, filled chan<- tensorrpc.Shard) error
	source io.Closer
}

func newStager(j *job, source io.Closer) (*stager, error) {
	ring, err := arena.NewRing(ringSize/j.Size, j.Size)
	return &stager{ring: ring, source: source}, err
}

func (s *stager) stream(n int, got func([]byte)) error {
	filled, released := make(chan tensorrpc.Shard, s.ring.Slots()), make(chan error)
	go func() {
		var err error
		for shard := range filled {
			got(shard.Data)
			err = errors.Join(err, shard.Slot.Release())
		}
		released <- err
	}()
	err := s.fill(n, filled)
	close(filled)
	return errors.Join(err, <-released)
}

func (*stager) caller() func([]byte) ([]byte, error) { return nil }

func (s *stager) Close() error { return errors.Join(s.source.Close(), s.ring.Close()) }

type startStream func(context.Context, ...tensorrpc.Option) (*tensorrpc.Stream, error)

// fromStream fills the ring through tensorbop.
func (s *stager) fromStream(start startStream, opts ...tensorrpc.Option) {
	s.fill = func(n int, filled chan<- tensorrpc.Shard) error {
		part := tensorrpc.WithSlice(tensorName, 0, 0, int64(n*s.ring.SlotSize()/2))
		stream, err := start(context.Background(), append(slices.Clip(opts), part, tensorrpc.WithRing(s.ring))...)
		if err != nil {
			return err
		}
		for shard, err := range stream.All() {
			if err != nil {
				return err
			}
			filled <- shard
		}
		return nil
	}
}

// fromReader fills the ring from the reader that start gives for n slots.
func (s *stager) fromReader(start func(n int) (io.Reader, error)) {
	s.fill = func(n int, filled chan<- tensorrpc.Shard) error {
		r, err := start(n)
		for ; n > 0 && err == nil; n-- {
			var slot arena.Slot
			if slot, err = s.ring.Acquire(context.Background()); err == nil {
				_, err = io.ReadFull(r, slot.Bytes())
				filled <- tensorrpc.Shard{Data: slot.Bytes(), Slot: slot}
			}
		}
		return err
	}
}

func dialRing(opts ...tensorrpc.Option) func(*job, string) (client, error) {
	return func(j *job, address string) (client, error) {
		tensors, err := tensorrpc.Dial("tcp://"+address,
			rpc.WithDialer(func(ctx context.Context, _, address string) (net.Conn, error) { return connect(ctx, address) }))
		if err != nil {
			return nil, err
		}
		s, err := newStager(j, tensors)
		s.fromStream(tensors.Stream, opts...)
		return s, err
	}
}

func dialRawRing(j *job, address string) (client, error) {
	conn, err := connect(context.Background(), address)
	if err != nil {
		return nil, err
	}
	s, err := newStager(j, conn)
	s.fromReader(func(n int) (io.Reader, error) { return conn, binary.Write(conn, binary.LittleEndian, uint64(n)) })
	return s, err
}

func fileToRing(env *harness.Env) (out []harness.Contender, err error) {
	j := &job{Kind: shards, Size: 4 << 20}
	if err := j.create(env); err != nil {
		return nil, err
	}
	for _, name := range []string{"tensorbop", "tensorbop-direct", "raw"} {
		f, err := store.Open(j.Path)
		if err != nil {
			return nil, err
		}
		s, err := newStager(j, f)
		if err != nil {
			return nil, errors.Join(err, f.Close())
		}
		env.Cleanup(func() { _ = s.Close() })
		start := func(ctx context.Context, opts ...tensorrpc.Option) (*tensorrpc.Stream, error) {
			return tensorrpc.StreamFile(ctx, f, opts...)
		}
		switch name {
		case "tensorbop":
			s.fromStream(start)
		case "tensorbop-direct":
			s.fromStream(start, tensorrpc.WithDirectIO())
		default:
			s.fromReader(func(int) (io.Reader, error) { return sectionOf(f) })
		}
		r := &runner{job: j, client: s}
		out = append(out, harness.Contender{Name: name, Check: r.check, Run: r.receive})
	}
	return out, nil
}

// sectionOf returns a reader of the job's tensor that does not use the mapping.
func sectionOf(f *store.File) (io.Reader, error) {
	t, err := f.Table(tensorName)
	if err != nil {
		return nil, err
	}
	file, offset, ok := t.Location()
	if !ok {
		return nil, os.ErrInvalid
	}
	return io.NewSectionReader(file, offset, t.Info().Size()), nil
}
