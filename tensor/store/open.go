package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
	"github.com/tensorbop/tensorbop/tensor/store/internal/safetensors"
	"github.com/tensorbop/tensorbop/tensor/store/internal/tbop"
)

// Open opens a tensor file, whose format it tells by content. For a sharded
// safetensors model, open its .index.json: one shard opens alone, with a warning.
func Open(path string, opts ...Option) (*File, error) {
	c, err := newConfig(opening, opts)
	if err != nil {
		return nil, err
	}
	m, err := mmap.Open(path, c.mapping...)
	if err != nil {
		return nil, err
	}
	return load(path, m, c, true)
}

// FromFile is [Open] for a file that is open already, such as a descriptor
// received from another process. It takes over file, and closes it on failure
// too. It refuses the index of a sharded model, and so opens nothing else.
func FromFile(file *os.File, opts ...Option) (*File, error) {
	c, err := newConfig(opening, opts)
	if err != nil {
		file.Close()
		return nil, err
	}
	m, err := mmap.FromFile(file, c.mapping...)
	if err != nil {
		return nil, err
	}
	return load(file.Name(), m, c, false)
}

func load(path string, m *mmap.Mapping, c *config, followIndex bool) (*File, error) {
	f := &File{name: path, mappings: []*mmap.Mapping{m}}
	f.refs.Store(1)
	base := filepath.Base(path)
	c.read.Name = strings.ToValidUTF8(strings.TrimSuffix(base, filepath.Ext(base)), "\uFFFD")
	err := mmap.Guard(func() error { return f.parse(m, c, followIndex) })
	for _, m := range f.mappings {
		if err == nil && c.advice != mmap.Normal {
			err = m.Advise(c.advice, m.Bytes())
		}
	}
	if err != nil {
		f.Close()
		return nil, inFile(path, err)
	}
	if followIndex && f.model == nil {
		limits := c.read
		f.model = sync.OnceValue(func() model { return f.findModel(limits) })
	}
	f.warnIfPart(c)
	return f, nil
}

func (f *File) parse(m *mmap.Mapping, c *config, followIndex bool) error {
	data := m.Bytes()
	if tbop.Detect(data) {
		if err := f.parseTbop(m, c); err != nil {
			return format.Malformed(err)
		}
		return nil
	}
	if err := foreignFormat(data); err != nil {
		return format.Malformed(err)
	}
	if !safetensors.Detect(data) && safetensors.DetectIndex(data) {
		if !followIndex {
			return format.Malformed(errors.New("JSON, not a tensor file: the index of a sharded model is opened by its path"))
		}
		return f.parseShards(data, c)
	}
	for _, r := range readers {
		if r.detect(data) {
			f.format = r.format
			contents, err := r.read(data, c.read)
			if err == nil {
				err = f.adopt(contents, m, c)
			}
			if err != nil {
				return format.Malformed(err)
			}
			return nil
		}
	}
	return format.Malformed(unknownFormat(f.name, data))
}

func (f *File) adopt(contents *format.Contents, m *mmap.Mapping, c *config) error {
	f.metadata, f.verify = contents.Metadata, contents.Verify
	if f.verify != nil && c.checks == CheckOnOpen {
		if err := f.verify(); err != nil {
			return err
		}
	}
	f.expect(len(contents.Tensors))
	for _, t := range contents.Tensors {
		table, err := f.add(t, m)
		if err != nil {
			return err
		}
		if check := contents.Checks[t.Name]; check != nil && c.checks == CheckOnTouch {
			table.data.Whole = &blocksum.Once{Check: check}
		}
		if keys, ok := contents.Keys[t.Name]; ok {
			index, err := keyindex.FromStrings(keys)
			if err != nil {
				return fmt.Errorf("tensor %q: %w", t.Name, err)
			}
			if err := table.setKeys(index); err != nil {
				return err
			}
		}
	}
	for _, warning := range contents.Warnings {
		c.warnf(f.name, "%s", warning)
	}
	return nil
}

// expect makes room for n tensors, and precedes add.
func (f *File) expect(n int) {
	f.tables, f.byName = make([]*Table, 0, n), make(map[string]*Table, n)
}

// add lists a tensor that came from m.
func (f *File) add(t tensor.Tensor, m *mmap.Mapping) (*Table, error) {
	if err := t.Validate(); err != nil {
		return nil, err
	}
	if f.byName[t.Name] != nil {
		return nil, fmt.Errorf("the name %q appears twice", t.Name)
	}
	table := newTable(f, t, m)
	f.tables, f.byName[t.Name] = append(f.tables, table), table
	return table, nil
}
