package tensorrpc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/partial"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// An output is the file, or folder of shards, that a pull writes. It is a sink.
type output struct {
	writer  *store.Writer
	listing *Listing // as it is written
	tensors []*store.TensorWriter
	have    partial.Set
	journal *partial.Journal // nil unless the download can be resumed
	spent   bool             // the partial download is of no more use
}

// prepareFor readies a pull into the file at path, and finds what is wrong with that
// before anything is fetched.
func (c *config) prepareFor(path string) error {
	c.nulls = true // store.Create refuses them in a format that cannot hold them
	if _, err := store.FormatOf(path); err != nil {
		return err
	}
	if c.resume && folder.IsRemote(path) {
		return fmt.Errorf("%w: tensorrpc.WithResume keeps its partial download beside the output, which must be local", errors.ErrUnsupported)
	}
	return nil
}

// createOutput starts the file of a listing, whose content has the given version. With
// WithResume, the file has what an earlier pull left of the same. Close the result.
func createOutput(ctx context.Context, path string, l *Listing, version string, config *config) (*output, error) {
	o := &output{listing: new(*l)}
	o.listing.Tensors = slices.Clone(l.Tensors)
	o.listing.splitKeyGroups()
	if err := o.create(ctx, path, version, config); err != nil {
		o.close()
		return nil, err
	}
	return o, nil
}

func (o *output) create(ctx context.Context, path, version string, config *config) error {
	format, err := store.FormatOf(path)
	if err != nil {
		return err
	}
	infos, metadata := o.listing.Tensors, o.listing.Metadata
	for i := range infos {
		if infos[i].Keys != store.NoKeys && format != store.Tbop {
			config.warnf("%s: left out the keys of tensor %q, which %s cannot hold", path, infos[i].Name, format)
			infos[i].Keys, infos[i].KeyGroup = store.NoKeys, 0
		}
	}
	if len(metadata) > 0 && format == store.Npy {
		config.warnf("%s: left out the metadata, which npy cannot hold", path)
		metadata = nil
	}
	opts := append([]store.Option{
		store.WithMetadata(metadata), store.WithWarnings(func(s string) { config.warnf("%s", s) }), storeseam.WithSources[store.Option](ctx),
	}, config.create...)
	kept := storeseam.Partial{}
	if config.resume {
		if kept.Prefix, err = o.openJournal(path, version, config); err != nil {
			return err
		}
		opts = append(opts, storeseam.WithPartial[store.Option](&kept))
	}
	if o.writer, err = store.Create(path, infos, opts...); err != nil {
		return err
	}
	o.tensors = make([]*store.TensorWriter, len(infos))
	for i, info := range infos {
		if o.tensors[i], err = o.writer.Tensor(info.Name); err != nil {
			return err
		}
	}
	if config.resume {
		return o.recover(ctx, &kept, config)
	}
	return nil
}

// partialDir returns the folder of the partial download, on the output's own file system.
func partialDir(path string) (string, error) {
	if folder.NamesFolder(path) {
		return filepath.Join(path, "model.partial"), os.MkdirAll(path, 0o777)
	}
	if file := atomicfile.Destination(path); file != "" {
		return file + ".partial", nil
	}
	f, err := atomicfile.Create(path) // for the reason
	if err != nil {
		return "", err
	}
	_ = f.Abort()
	return "", fmt.Errorf("%w: tensorrpc.WithResume needs a regular file to write, which %s is not", errors.ErrUnsupported, path)
}

// openJournal returns how the paths of the partial files start.
func (o *output) openJournal(path, version string, config *config) (prefix string, err error) {
	dir, err := partialDir(path)
	if err != nil {
		return "", err
	}
	choice, err := choiceChecksum(config.selections, text(config.dtype))
	if err != nil {
		return "", err
	}
	var identity xxh3.Hasher
	fmt.Fprintf(&identity, "%q %x\n", version, choice)
	for _, t := range o.listing.Tensors {
		fmt.Fprintf(&identity, "%q %s %d\n", t.Name, t.DType, []int64(t.Shape))
	}
	if o.journal, err = partial.Open(dir, identity.Sum128().Bytes()); err != nil {
		return "", fmt.Errorf("the partial download: %w", err)
	}
	if o.journal.Discarded {
		config.warnf("%s: starting again, since the partial download is of another version or choice of tensors, or is damaged", dir)
	}
	return filepath.Join(dir, partial.DataPrefix), nil
}

// recover counts as written what the partial download holds intact.
func (o *output) recover(ctx context.Context, kept *storeseam.Partial, config *config) error {
	sizes := make([]int64, len(o.tensors))
	for i, t := range o.listing.Tensors {
		sizes[i] = t.Size()
	}
	damaged, err := o.journal.Check(ctx, sizes, kept.ReadAt, func(tensor int, offset, size int64) {
		kept.Adopt(tensor, offset, size)
		o.have.Add(tensor, offset, size)
	})
	if damaged > 0 {
		config.warnf("%s: the partial download is damaged in %d of its ranges, which are fetched again", filepath.Dir(kept.Prefix), damaged)
	}
	return err
}

// A rowSource has the keys and nulls of the tensors of an output.
type rowSource interface {
	copyKeys(w *store.TensorWriter, tensor int) error
	copyNulls(w *store.TensorWriter, tensor int) error
}

func (o *output) copyKeysAndNulls(from rowSource) (err error) {
	keyed := map[int]bool{}
	for i, info := range o.listing.Tensors {
		if info.Keys != store.NoKeys && (info.KeyGroup == 0 || !keyed[info.KeyGroup]) {
			keyed[info.KeyGroup], err = true, from.copyKeys(o.tensors[i], i)
		}
		if nulls := o.tensors[i].Nulls(); err == nil && nulls != nil {
			err = from.copyNulls(nulls, i)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (*output) place(span shard.Span, scratch func() []byte) ([]byte, error) {
	return scratch()[:span.Size], nil
}

func (o *output) keep(span shard.Span, data []byte) error {
	if _, err := o.tensors[span.Tensor].WriteAt(data, span.Offset); err != nil {
		return err
	}
	if o.have.Add(span.Tensor, span.Offset, int64(len(data))); o.journal != nil {
		return o.journal.Note(span.Tensor, span.Offset, data)
	}
	return nil
}

// finish commits the file unless the pull has failed with err, and returns what it wrote.
func (o *output) finish(err error) (*Listing, error) {
	if err == nil {
		err = o.writer.Commit()
	}
	if o.spent = err == nil || errors.Is(failed(err), ErrChanged); err != nil {
		return nil, err
	}
	return o.listing, nil
}

// close leaves nothing of a file that was not committed, except a partial download that
// can be resumed. Closing again does nothing.
func (o *output) close() {
	if o.writer != nil {
		o.writer.Abort()
	}
	if o.journal != nil {
		o.journal.Close(!o.spent)
		o.journal = nil
	}
}
