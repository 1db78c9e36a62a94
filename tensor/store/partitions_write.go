package store

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"path/filepath"
	"runtime"

	"github.com/tensorbop/tensorbop/internal/parallel"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/rowcopy"
	"github.com/tensorbop/tensorbop/tensor/store/internal/output"
	"github.com/tensorbop/tensorbop/tensor/store/internal/spool"
)

// WithPartitions makes [CreateTable] write a folder of count .tbop files, from 1 to 4096,
// each with the rows whose keys hash to it. [Open] opens the folder as one table. An
// existing folder is replaced, if it holds only partitions and hidden files.
func WithPartitions(count int) Option {
	return only(tabling, "WithPartitions", func(c *config) {
		if err := partition.CheckCount(count); err != nil {
			c.refuse("WithPartitions: %w: %w", ErrLimit, err)
		}
		c.partitions = count
	})
}

// A splitWriter deals the rows of a table to the writers of its partitions.
type splitWriter struct {
	dir     output.Folder
	writers []*TableWriter
	build   buildHash
	// dealt holds each row's partition as a uint16, from which an error finds the row's number.
	dealt spool.Spool

	// The rest is memory for one batch.
	numbers []byte
	starts  []int
	order   []int32
	keys    any
	values  []Values
	data    [][]byte
	nulls   [][]bool
}

// startPartitions makes w, which has no rows, write a folder.
func (w *TableWriter) startPartitions(columns []Column) error {
	dir, temp, err := output.CreateFolder(w.path, partition.IsFileName, w.config.outputOptions(Tbop))
	if err != nil {
		return err
	}
	n, count := len(columns), w.config.partitions
	w.split = &splitWriter{
		dir: dir, build: buildHash{columns: make([]columnHash, n)}, dealt: spool.Spool{Dir: temp},
		starts: make([]int, count+1), values: make([]Values, n), data: make([][]byte, n), nulls: make([][]bool, n),
	}
	for i := range count {
		c := *w.config
		c.partitions = 0
		part, err := createTable(filepath.Join(temp, partition.FileName(i, count)), KeyKind(w.keys.Kind), columns, &c)
		if err != nil {
			w.Abort()
			return err
		}
		w.split.writers = append(w.split.writers, part)
	}
	return nil
}

// dealStep is the most rows that are dealt at a time, and dealSize about the most bytes.
const dealStep, dealSize = 1 << 16, 4 << 20

// deal is [AppendRows] for arguments that have been checked.
func deal[K TableKey](w *TableWriter, keys []K, values []Values) error {
	s, size := w.split, 0
	for i := range values {
		size += len(values[i].Data)
		s.build.columns[i].add(&values[i], w.Rows())
	}
	step := min(max(dealSize/(size/max(len(keys), 1)+1), 1), dealStep)
	for at := 0; at < len(keys); at += step {
		batch := keys[at:min(at+step, len(keys))]
		if err := sortByPartition(s, KeyKind(w.keys.Kind), batch); err != nil {
			return err
		}
		sorted, _ := s.keys.([]K)
		sorted = resize(sorted, len(batch))
		for i, from := range s.order {
			sorted[i] = batch[from]
		}
		s.keys = sorted
		s.sortValues(values, at, len(keys))
		for p, part := range s.writers {
			if from, to := s.starts[p], s.starts[p+1]; from < to {
				if err := AppendRows(part, sorted[from:to], s.slice(values, from, to)); err != nil {
					return err
				}
			}
		}
		clear(sorted) // they may be the caller's strings
	}
	w.keys.Count += uint64(len(keys))
	return nil
}

// sortByPartition sets s.order to the positions of keys, partition by partition, and
// s.starts to where each partition begins there.
func sortByPartition[K TableKey](s *splitWriter, kind KeyKind, keys []K) error {
	s.numbers, s.order = resize(s.numbers, 2*len(keys)), resize(s.order, len(keys))
	clear(s.starts)
	var buf rawKey
	for i, key := range keys {
		raw, _ := encodeKey(&buf, kind, key)
		p := partition.Of(raw, len(s.writers))
		binary.LittleEndian.PutUint16(s.numbers[2*i:], uint16(p))
		s.starts[p]++
		s.build.addKey(raw)
	}
	for p := range s.writers {
		s.starts[p+1] += s.starts[p]
	}
	for i := len(keys) - 1; i >= 0; i-- {
		p := binary.LittleEndian.Uint16(s.numbers[2*i:])
		s.starts[p]--
		s.order[s.starts[p]] = int32(i)
	}
	_, err := s.dealt.Write(s.numbers)
	return err
}

// sortValues copies the rows of s.order, which count from first, out of values of so many rows.
func (s *splitWriter) sortValues(values []Values, first, rows int) {
	for i, v := range values {
		size := len(v.Data) / rows
		s.data[i] = resize(s.data[i], len(s.order)*size)
		rowcopy.Pick(s.data[i], v.Data[first*size:], size, s.order)
		if v.Nulls != nil {
			s.nulls[i] = resize(s.nulls[i], len(s.order))
			for to, from := range s.order {
				s.nulls[i][to] = v.Nulls[first+int(from)]
			}
		}
	}
}

// slice returns some of the sorted rows.
func (s *splitWriter) slice(values []Values, from, to int) []Values {
	for i, v := range values {
		size := len(s.data[i]) / len(s.order)
		if s.values[i] = (Values{DType: v.DType, Data: s.data[i][from*size : to*size]}); v.Nulls != nil {
			s.values[i].Nulls = s.nulls[i][from:to]
		}
	}
	return s.values
}

// commitsAtOnce bounds the key indexes that are in memory together.
const commitsAtOnce = 4

func (w *TableWriter) commitPartitions() error {
	s, build := w.split, w.split.build.sum(w)
	dealt, err := s.dealt.Reader()
	if err != nil {
		return inFile(w.path, err)
	}
	err = parallel.Do(len(s.writers), min(runtime.GOMAXPROCS(0), commitsAtOnce), func(p int) error {
		c := s.writers[p].config
		c.metadata = partition.Label{Index: p, Count: len(s.writers), Build: build}.Metadata()
		maps.Copy(c.metadata, w.config.metadata)
		err := s.writers[p].Commit()
		if repeat, ok := errors.AsType[*RepeatedKeyError](err); ok {
			return inFile(w.path, cmp.Or(renumber(repeat, p, dealt), error(repeat)))
		}
		return err
	})
	if err != nil {
		return err
	}
	s.dealt.Close()
	return s.dir.Commit()
}

// renumber turns the rows of a partition into those of the table.
func renumber(repeat *RepeatedKeyError, p int, dealt *io.SectionReader) error {
	in, first, second := bufio.NewReader(io.NewSectionReader(dealt, 0, dealt.Size())), repeat.First, repeat.Second
	var number [2]byte
	for row, own := int64(0), int64(0); own <= second; row++ {
		if _, err := io.ReadFull(in, number[:]); err != nil {
			return err
		}
		if int(binary.LittleEndian.Uint16(number[:])) == p {
			if own == first {
				repeat.First = row
			}
			repeat.Second, own = row, own+1
		}
	}
	return nil
}

// abort does nothing for nil.
func (s *splitWriter) abort() {
	if s == nil {
		return
	}
	for _, w := range s.writers {
		w.Abort()
	}
	s.dealt.Close()
	_ = s.dir.Abort() // the path is untouched either way
}
