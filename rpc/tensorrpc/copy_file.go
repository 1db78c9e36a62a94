package tensorrpc

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/readplan"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// CopyFile is [Client.PullFile] for an open file, which is usually a remote one. It reads
// as [LoadFile] does, and takes at most 512 KiB of memory for each range in flight. It
// takes the same options but for [WithVersion] and [WithOrigin].
func CopyFile(ctx context.Context, path string, f *store.File, opts ...Option) (*Listing, error) {
	config, err := newConfig("CopyFile", useChoice|useMaxSize|useCreate|useResume, opts)
	if err != nil {
		return nil, err
	}
	if err := config.prepareFor(path); err != nil {
		return nil, failed(err)
	}
	p, err := chooseForFile(ctx, path, f, config)
	if err != nil {
		return nil, failed(err)
	}
	defer p.close()
	l, err := p.toFile(path)
	return l, failed(err)
}

// chooseForFile is choose for tensors that go to the file at path.
func chooseForFile(ctx context.Context, path string, f *store.File, config *config) (*filePull, error) {
	if _, err := f.Records(); err == nil {
		return nil, fmt.Errorf("%s: %w: it holds records, and only tensors are copied", f.Name(), errors.ErrUnsupported)
	}
	p, err := choose(ctx, f, config, math.MaxInt64)
	if err != nil || len(p.items) == 0 {
		return p, err
	}
	if err := storeseam.Of(p.items[0].Entry.Table).CheckOutput(path); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

// version returns what identifies the file's content. It is empty if that would take a
// download of the whole file.
func (p *filePull) version() (string, error) {
	if version := p.catalog.OriginVersion(); version != "" {
		return version, nil
	}
	if selection.Remote(p.items) && p.items[0].Entry.File.Format() != store.Tbop {
		return "", nil
	}
	return p.catalog.Version(p.ctx)
}

func (p *filePull) toFile(path string) (l *Listing, err error) {
	var version string
	if p.config.resume {
		if version, err = p.version(); err != nil {
			return nil, err
		}
		if version == "" {
			p.config.warnf("this download cannot be resumed: the server gives %s no version, such as an ETag", p.items[0].Entry.File.Name())
			p.config.resume = false
		}
	}
	out, err := createOutput(p.ctx, path, p.listing, version, p.config)
	if err != nil {
		return nil, err
	}
	defer out.close()
	if err = out.copyKeysAndNulls(p); err == nil {
		err = p.copyData(out)
	}
	return out.finish(err)
}

// copyData gives out the bytes that it lacks.
func (p *filePull) copyData(out *output) error {
	return p.read(&out.have, readplan.Sink{Eager: out.journal != nil, Keep: func(s readplan.Span, data []byte) error {
		return out.keep(shard.Span{Tensor: s.Item, Offset: s.Offset, Size: len(data)}, data)
	}})
}

// rowsAtOnce is how many rows' keys or nulls are read at a time. It is a multiple of 8.
const rowsAtOnce = 1 << 18

func (p *filePull) copyNulls(w *store.TensorWriter, i int) error {
	it := &p.items[i]
	row, stop := uint64(it.FirstRow), uint64(it.FirstRow+it.Shape[0])
	buffer := make([]byte, min(stop-row, rowsAtOnce)/8+2)
	for ; row < stop; row += rowsAtOnce {
		count := min(stop-row, rowsAtOnce)
		if err := it.Entry.Nulls.Read(p.ctx, buffer[:(row%8+count+7)/8], int64(row/8)); err != nil {
			return err
		}
		if _, err := w.Write(shiftBits(buffer, row%8, count)); err != nil {
			return err
		}
	}
	return nil
}

func (p *filePull) copyKeys(w *store.TensorWriter, i int) error {
	it := &p.items[i]
	keys, err := it.Entry.RowKeys(p.ctx)
	if err != nil {
		return err
	}
	row, stop := it.FirstRow, it.FirstRow+it.Shape[0]
	if stop > keys.Len() {
		w.AllowPadding()
		stop = keys.Len()
	}
	buffer := make([]string, max(min(stop-row, rowsAtOnce), 0))
	for ; row < stop; row += rowsAtOnce {
		batch := buffer[:min(stop-row, rowsAtOnce)]
		if err := store.ReadKeys(keys, batch, row); err != nil {
			return err
		}
		if err := store.AddKeys(w, batch...); err != nil {
			return err
		}
		if err := p.ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}
