package keyindex

import (
	"bufio"
	"io"
	"math/rand/v2"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/store/internal/spool"
)

// Column collects keys in row order, in bounded memory, until their file is finished.
type Column struct {
	Kind  Kind
	Count uint64

	spool   spool.Spool
	encoded []byte

	// Prepare sets these.
	slots   []byte
	offsets spool.Spool
}

// NewColumn returns an empty column that spills into dir.
func NewColumn(kind Kind, dir string) *Column {
	return &Column{Kind: kind, spool: spool.Spool{Dir: dir}}
}

// Add appends a key, given as [Index.Key] gives it.
func (c *Column) Add(key string) error {
	c.encoded = AppendKey(c.encoded[:0], c.Kind, key)
	c.Count++
	_, err := c.spool.Write(c.encoded)
	return err
}

// AddEncoded appends count keys that are encoded as a column holds them.
func (c *Column) AddEncoded(keys []byte, count int) error {
	c.Count += uint64(count)
	_, err := c.spool.Write(keys)
	return err
}

// DropRepeats keeps only the last of each repeated key. It returns a bitmap of the rows
// that it has dropped, or nil if there are none.
func (c *Column) DropRepeats() (dropped []byte, err error) {
	column, err := c.Reader()
	if err != nil {
		return nil, err
	}
	b := builder{kind: c.Kind, column: column, replaced: make([]byte, (c.Count+7)/8)}
	if err := b.build(c.Count, rand.Uint64(), io.Discard); err != nil {
		return nil, err
	}
	if dropped = b.replaced; !slices.ContainsFunc(dropped, func(bits byte) bool { return bits != 0 }) {
		return nil, nil
	}
	all := *c
	defer all.Close()
	*c = *NewColumn(all.Kind, all.spool.Dir)
	in := bufio.NewReaderSize(column, 2*MaxKeySize)
	for row := range all.Count {
		encoded, _, err := c.Kind.peek(in)
		if err == nil && dropped[row/8]>>(row%8)&1 == 0 {
			err = c.AddEncoded(encoded, 1)
		}
		if err != nil {
			return nil, err
		}
		_, _ = in.Discard(len(encoded)) // cannot fail after the Peek
	}
	return dropped, nil
}

// Reader returns the column's bytes.
func (c *Column) Reader() (*io.SectionReader, error) { return c.spool.Reader() }

// Sum returns a hash of the keys.
func (c *Column) Sum() (xxh3.Uint128, error) {
	var hash xxh3.Hasher
	in, err := c.Reader()
	if err == nil {
		_, err = io.Copy(&hash, in)
	}
	return hash.Sum128(), err
}

// Prepare builds the index ahead of [Column.Build], so that it can be done beside other
// work. No key may be added afterwards.
func (c *Column) Prepare() error {
	var hash xxh3.Hasher
	in, err := c.Reader()
	if err == nil {
		_, err = io.CopyBuffer(&hash, in, make([]byte, min(in.Size()+1, 256<<10)))
	}
	if err != nil {
		return err
	}
	c.offsets.Dir = c.spool.Dir
	slots, err := Build(c.Kind, in, c.Count, hash.Sum64(), &c.offsets)
	if err == nil {
		c.slots = slots
	}
	return err
}

// Build is the function [Build] for the column. The seed is the XXH3-64 of its bytes.
func (c *Column) Build(seed uint64, offsets io.Writer) (slots []byte, err error) {
	if c.slots == nil {
		in, err := c.Reader()
		if err != nil {
			return nil, err
		}
		return Build(c.Kind, in, c.Count, seed, offsets)
	}
	slots, c.slots = c.slots, nil
	in, err := c.offsets.Reader()
	if err == nil {
		_, err = io.Copy(offsets, in)
	}
	return slots, err
}

// Close discards the keys. A nil column has none.
func (c *Column) Close() {
	if c != nil {
		c.spool.Close()
		c.offsets.Close()
		c.slots = nil
	}
}
