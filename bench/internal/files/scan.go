package files

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/workloads"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	// scanStep is one operation of a scan of the table, and divides its size.
	scanStep = 2000 * rowSize

	// One operation of a scan of records is a whole file of embeddings, many
	// times the size of a cache.
	vectorSize     = 2 * 1536
	recordsPerStep = 100_000
)

// consume reads every byte, with vector instructions, so that memory is the limit.
func consume(b []byte) int { return bytes.Count(b, []byte{0x3f}) }

// plainMemory returns size bytes of rows in the fastest memory to be had.
func plainMemory(env *harness.Env, size int) ([]byte, error) {
	pages := arena.NewPages(arena.WithHugePages(arena.HugeAuto))
	memory, err := pages.Alloc(size, 64)
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() { _ = pages.Free(memory) })
	for row := range size / rowSize {
		appendRow(memory[row*rowSize:][:0], row)
	}
	return memory[:size], nil
}

// counter times step, which returns what consume made of its bytes. The results
// of the first steps must add up to want.
func counter(name string, steps, want int, step func() (int, error)) harness.Contender {
	var sum int
	run := repeat(func() error {
		n, err := step()
		sum += n
		return err
	})
	return harness.Contender{Name: name, Run: run, Check: func() error {
		sum = 0
		err := run(steps)
		if err == nil && sum != want {
			err = fmt.Errorf("counted %d, want %d", sum, want)
		}
		return err
	}}
}

// setUpScan reads the table from end to end, over and over. The first pass over
// a file also maps its pages and checks their checksums, and is shown apart.
func setUpScan(env *harness.Env) ([]harness.Contender, error) {
	size := rowCount(env) * rowSize
	path, _, err := buildTable(env, rowCount(env), uint64Keys)
	if err != nil {
		return nil, err
	}
	memory, err := plainMemory(env, size)
	if err != nil {
		return nil, err
	}
	want := consume(memory)
	scan := func(name string, view func(offset int) ([]byte, error)) harness.Contender {
		offset := 0
		return counter(name, size/scanStep, want, func() (int, error) {
			b, err := view(offset)
			offset = (offset + scanStep) % size
			return consume(b), err
		})
	}
	file := func(reopen bool) func(offset int) ([]byte, error) {
		var f *store.File
		env.Cleanup(func() {
			if f != nil {
				f.Close()
			}
		})
		return func(offset int) (b []byte, err error) {
			if f == nil || reopen && offset == 0 {
				if f != nil {
					f.Close()
				}
				if f, err = store.Open(path); err != nil {
					return nil, err
				}
			}
			table, err := f.Table(tableName)
			if err != nil {
				return nil, err
			}
			return table.Bytes(int64(offset), scanStep)
		}
	}
	return []harness.Contender{
		scan("tensorbop", file(false)),
		scan("tensorbop-first-pass", file(true)),
		scan("floor", func(offset int) ([]byte, error) { return memory[offset:][:scanStep], nil }),
	}, nil
}

func setUpRecordScan(env *harness.Env) ([]harness.Contender, error) {
	memory, err := plainMemory(env, recordsPerStep*vectorSize)
	if err != nil {
		return nil, err
	}
	path, err := writeRecords(env, memory)
	if err != nil {
		return nil, err
	}
	f, err := store.Open(path)
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() { f.Close() })
	records, err := f.Records()
	want := consume(memory)
	var e workloads.EmbeddingBF16
	return []harness.Contender{
		counter("tensorbop", 1, want, func() (sum int, _ error) {
			for _, err := range records.Scan(&e, nil) {
				if err != nil {
					return 0, err
				}
				sum += consume(cast.Bytes(e.Vector))
			}
			return sum, nil
		}),
		counter("tensorbop-stream", 1, want, func() (int, error) { return streamRecords(path, &e) }),
		counter("floor", 1, want, func() (int, error) { return consume(memory), nil }),
	}, err
}

func writeRecords(env *harness.Env, vectors []byte) (string, error) {
	path, err := tempPath(env, "records.tbop")
	if err != nil {
		return "", err
	}
	var e workloads.EmbeddingBF16
	w, err := store.CreateRecords(path, &e, store.NoKeys)
	if err != nil {
		return "", err
	}
	defer w.Abort()
	for vector := range slices.Chunk(vectors, vectorSize) {
		e.Vector = cast.Slice[wire.BFloat16](vector)
		if err := w.Append(&e); err != nil {
			return "", err
		}
	}
	return path, w.Commit()
}

// streamRecords reads the file with system calls, and checks every record.
func streamRecords(path string, e *workloads.EmbeddingBF16) (sum int, err error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	s, err := store.NewScanner(file)
	if err != nil {
		return 0, err
	}
	for err == nil && s.Next() {
		err = s.Decode(e, nil)
		sum += consume(cast.Bytes(e.Vector))
	}
	return sum, errors.Join(err, s.Err())
}
