package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/internal/retype"
	"github.com/tensorbop/tensorbop/tensor"
)

// Convert writes the tensors, keys, nulls and metadata of src to a new file at path, as
// [Create] does, in bounded memory. It checks src's checksums on the way, and
// that src has not changed before it commits. The path may be that of src, but
// not that of another part of src's model: that error matches fs.ErrExist. A
// file of records is refused with an error that matches errors.ErrUnsupported, and so
// are nulls in a format that cannot hold them.
//
// [WithDType], [WithFilter] and [WithKeyFile] change what is written. What the
// new format cannot hold besides the tensors is left out, with a warning. There is
// also one for each tensor in which a value becomes infinite or NaN, that becomes all
// zeros, that cannot be converted, or that holds quantized weights, which stay unscaled.
func Convert(ctx context.Context, path string, src *File, opts ...Option) error {
	if !src.Retain() {
		return src.errClosed()
	}
	defer src.Release()
	c, err := newConfig(converting, opts)
	if err != nil {
		return err
	}
	kind, err := FormatOf(path)
	if err != nil {
		return err
	}
	if err := checkOutput(path, src); err != nil {
		return err
	}
	tables, infos, err := planConversion(path, kind, src, c)
	if err != nil {
		return err
	}
	if kind != Npy {
		metadata := src.Metadata()
		if kind != Tbop || c.keyFile != "" { // the result has none of the partition's keys
			partition.Unlabel(metadata)
		}
		maps.Copy(metadata, c.metadata)
		c.metadata = metadata
	} else if len(src.metadata) > 0 {
		c.warnf(path, "left out the metadata, which npy cannot hold")
	}
	c.seam().Context = ctx
	w, err := create(path, infos, c)
	if err != nil {
		return err
	}
	defer w.Abort()
	if w.out.Streamed {
		sortByOffset(w.tensors, tables)
	}
	job := conversion{ctx: ctx, config: c}
	err = job.run(w, tables)
	// A source that changed is the cause of whatever else went wrong.
	if err := errors.Join(src.Unchanged(), err); err != nil {
		return err
	}
	return explainRepeat(w.Commit(), c)
}

// planConversion returns the tensors to read, and what each becomes.
func planConversion(path string, kind Format, src *File, c *config) (tables []*Table, infos []Info, err error) {
	if src.records != nil {
		return nil, nil, fmt.Errorf("%s: %w: it holds records, and only tensors are converted", src.name, errors.ErrUnsupported)
	}
	if c.dtype != 0 && !c.dtype.IsFloat() {
		return nil, nil, fmt.Errorf("store: converting to %s is unsupported: %w", c.dtype, errors.ErrUnsupported)
	}
	for _, t := range src.tables {
		info := t.Info()
		if c.filter != nil && !c.filter(info.Name) {
			continue
		}
		var unscaled bool
		if info.DType, unscaled = retype.Model(src.dtypeOf).Plan(info.Name, info.DType, c.dtype); unscaled {
			c.warnf(src.name, "%s", retype.UnscaledWarning(info.Name, info.DType))
		} else if c.dtype != 0 && retype.Unsupported(info.DType) {
			c.warnf(src.name, "%s", retype.UnsupportedWarning(info.Name, info.DType))
		}
		if c.keyFile != "" {
			info.Keys = c.keyKind
		} else if info.Keys != NoKeys && kind != Tbop {
			c.warnf(path, "left out the keys of tensor %q, which %s cannot hold", info.Name, kind)
			info.Keys = NoKeys
		}
		t.data.Checker.Prepare()
		tables, infos = append(tables, t), append(infos, info)
	}
	if len(tables) == 0 && len(src.tables) > 0 {
		return nil, nil, fmt.Errorf("%s: %w: none of its %d tensors matches", src.name, ErrNoTensor, len(src.tables))
	}
	return tables, infos, nil
}

// dtypeOf returns the dtype of the named tensor, or 0 if there is none.
func (f *File) dtypeOf(name string) tensor.DType {
	if t := f.byName[name]; t != nil {
		return t.tensor.DType
	}
	return 0
}

type conversion struct {
	ctx         context.Context
	config      *config
	buf         []byte
	done, total int64
	seen        findings // in the tensor that is being converted
}

// findings are what a conversion has noticed of one tensor's values.
type findings struct{ overflowed, nonzeroBefore, nonzeroAfter bool }

func (j *conversion) run(w *Writer, tables []*Table) error {
	if j.config.keyFile != "" {
		if err := addKeyFile(j.ctx, w, j.config); err != nil {
			return err
		}
	}
	var sources []*Table
	var outs []*TensorWriter
	for i, t := range tables {
		out := w.tensors[i]
		if out.keys != nil && out.keysFrom == nil && j.config.keyFile == "" {
			if err := j.copyKeys(out, tableSeam{t}.WithContext(j.ctx).keys); err != nil {
				return err
			}
		}
		if sources, outs = append(sources, t.Stored()), append(outs, out); t.nulls != nil {
			sources, outs = append(sources, t.nulls), append(outs, out.nulls)
		}
	}
	for _, t := range sources {
		j.total += t.data.Size
	}
	err := eachChunk(j.ctx, sources, func(i int, offset int64, chunk []byte) error {
		return j.copyChunk(outs[i], sources[i], offset, chunk)
	})
	return cmp.Or(err, j.ctx.Err())
}

func (j *conversion) copyKeys(out *TensorWriter, keys *Keys) error {
	out.AllowPadding()
	return keys.file.read(func() error {
		for _, index := range keys.indexes() {
			if err := eachKey(j.ctx, index, out.keys.Add); err != nil {
				return err
			}
		}
		return nil
	})
}

func (j *conversion) copyChunk(out *TensorWriter, t *Table, offset int64, chunk []byte) (err error) {
	size := int64(len(chunk))
	if offset == 0 {
		j.seen = findings{}
	}
	if out.declared.DType != t.tensor.DType {
		if chunk, err = j.convert(chunk, out.declared.DType, t); err != nil {
			return err
		}
	}
	if _, err := out.Write(chunk); err != nil {
		return err
	}
	if j.done += size; j.config.progress != nil {
		j.config.progress(j.done, j.total)
	}
	if offset+size == t.data.Size && j.seen.nonzeroBefore && !j.seen.nonzeroAfter {
		j.config.warnf(t.file.name, "%s", retype.FlushedWarning(t.tensor.Name, out.declared.DType))
	}
	return nil
}

func (j *conversion) convert(chunk []byte, to tensor.DType, t *Table) ([]byte, error) {
	_, inSize := t.tensor.DType.Block()
	_, outSize := to.Block()
	size := len(chunk) / inSize * outSize
	if len(j.buf) < size {
		j.buf = make([]byte, size)
	}
	return j.buf[:size], t.file.read(func() error {
		if err := tensor.Convert(j.buf, to, chunk, t.tensor.DType); err != nil || j.config.warn == nil || j.seen.overflowed {
			return err
		}
		j.seen.nonzeroBefore = j.seen.nonzeroBefore || !retype.AllZero(chunk, t.tensor.DType)
		j.seen.nonzeroAfter = j.seen.nonzeroAfter || !retype.AllZero(j.buf[:size], to)
		if o := retype.FindOverflow(j.buf[:size], to, chunk, t.tensor.DType); o != nil {
			j.seen.overflowed = true
			j.config.warnf(t.file.name, "tensor %q has values too large for %v: the first, %.7g, became %v", t.tensor.Name, to, o.Was, o.Became)
		}
		return nil
	})
}
