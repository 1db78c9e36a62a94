package store

import (
	"fmt"

	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/store/internal/blocksum"
)

// openLayout returns a file whose content is given, not parsed. Package repo makes such
// files of a snapshot and its patches.
func (c *config) openLayout(name string) (*File, error) {
	o := c.seam()
	in, err := source.NewReader(o.Context, o.Source)
	if err != nil {
		return nil, inFile(name, err)
	}
	digest := Digest(o.Layout.Digest)
	f := &File{name: name, format: Tbop, sources: []*source.Reader{in}, metadata: o.Layout.Metadata, digest: &digest, transfers: c.transfers}
	f.refs.Store(1)
	f.verify = func() error {
		got, err := f.readDigest()
		if err == nil && got != digest {
			return fmt.Errorf("%w: the content has the digest %s, not %s", ErrCorrupt, got, digest)
		}
		return err
	}
	f.expect(len(o.Layout.Tensors))
	for i, t := range o.Layout.Tensors {
		size, _ := t.DType.Size(t.Shape) // add checks it
		if _, err := f.add(t, blocksum.Span(in, o.Layout.Offsets[i], size)); err != nil {
			f.Close()
			return nil, inFile(name, err)
		}
	}
	return f, nil
}
