package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// Open opens a tensor file, whose format it tells by content. For a sharded
// safetensors model, open its .index.json: one shard opens alone, with a warning.
//
// A folder stands for its index, its partitions, or else its one model; with several, the error
// lists them. Package remote opens URLs.
func Open(path string, opts ...Option) (*File, error) {
	c, err := newConfig(opening, opts)
	if err != nil {
		return nil, err
	}
	if c.seam().Source != nil {
		return c.openLayout(path)
	}
	f, err := c.open(path)
	if err != nil {
		return nil, err
	}
	f.given = path
	return f, nil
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
	c.alone = true
	in, err := readerOf(mmap.FromFile(file, c.mapping...))
	if err != nil {
		return nil, err
	}
	return load(file.Name(), in, c)
}

func readerOf(m *mmap.Mapping, err error) (*source.Reader, error) {
	if err != nil {
		return nil, err
	}
	return source.NewReader(context.Background(), source.Mapped{Mapping: m})
}

// load takes over in, and reads its header or index.
func load(path string, in *source.Reader, c *config) (*File, error) {
	f := &File{name: path, sources: []*source.Reader{in}, transfers: c.transfers}
	f.refs.Store(1)
	base := filepath.Base(path)
	c.read.Name = strings.ToValidUTF8(strings.TrimSuffix(base, filepath.Ext(base)), "\uFFFD")
	err := mmap.Guard(func() error { return f.parse(in, c) })
	for _, in := range f.sources {
		if in.Progress = c.seam().Progress; err == nil && c.advice != mmap.Normal && in.Mapping != nil {
			err = in.Mapping.Advise(c.advice, in.Lent)
		}
	}
	if err != nil {
		f.Close()
		return nil, inFile(path, err)
	}
	if limits := c.read; f.model == nil && !c.alone && c.dir == nil && in.Mapping != nil && (f.format == Safetensors || f.splitCount() > 1) {
		f.model = sync.OnceValue(func() model { return f.findModel(limits) })
	}
	f.warnIfPart(c)
	return f, nil
}

// parse detects the file's format, and lists its tensors.
func (f *File) parse(in *source.Reader, c *config) error {
	r, err := detect(in, f.name)
	switch {
	case err != nil:
	case r.format == shardIndex && c.alone:
		err = errors.New("JSON, not a tensor file: the index of a sharded model is opened by its path")
	case r.format == shardIndex:
		return f.parseShards(in, c)
	case r.format == Tbop:
		err = f.parseTbop(in, c)
	default:
		if err = f.parsePlain(r, in, c); err == nil {
			return f.joinSplit(c)
		}
	}
	return format.Malformed(err)
}

func (f *File) parsePlain(r *reader, in *source.Reader, c *config) error {
	contents, err := r.read(in, c.read)
	if err != nil {
		return err
	}
	f.format, f.metadata, f.verify = r.format, contents.Metadata, contents.Verify
	if f.verify != nil && c.checks == CheckOnOpen {
		if err := f.verify(); err != nil {
			return err
		}
	}
	f.expect(len(contents.Tensors))
	for _, e := range contents.Tensors {
		table, err := f.addExtent(e, in)
		if err != nil {
			return err
		}
		if e.Check != nil && c.checks == CheckOnTouch {
			table.data.Whole = &blocksum.Once{Check: e.Check}
		}
		if e.Keys != nil {
			index, err := keyindex.FromStrings(e.Keys)
			if err != nil {
				return fmt.Errorf("tensor %q: %w", e.Name, err)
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

// addExtent lists a tensor that a parser has found in a source.
func (f *File) addExtent(e format.Extent, in *source.Reader) (*Table, error) {
	if e.Data == nil {
		return f.add(e.Tensor, blocksum.Span(in, e.Offset, e.Size))
	}
	data := blocksum.Memory(e.Data)
	data.In = in
	table, err := f.add(e.Tensor, data)
	if err == nil {
		table.decoded = len(e.Data) > 0
	}
	return table, err
}

// add lists a tensor whose bytes are data.
func (f *File) add(t tensor.Tensor, data blocksum.Region) (*Table, error) {
	size, err := t.DType.Size(t.Shape)
	if err == nil && size != data.Size {
		err = fmt.Errorf("%w: shape %v of %v takes %d bytes, but the data has %d", tensor.ErrShape, t.Shape, t.DType, size, data.Size)
	}
	if err != nil {
		return nil, fmt.Errorf("tensor %.200q: %w", t.Name, err)
	}
	if f.byName[t.Name] != nil {
		return nil, fmt.Errorf("the name %q appears twice", t.Name)
	}
	table := newTable(f, t, data)
	f.tables, f.byName[t.Name] = append(f.tables, table), table
	return table, nil
}
