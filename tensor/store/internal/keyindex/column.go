package keyindex

import (
	"io"

	"github.com/tensorbop/tensorbop/tensor/store/internal/spool"
)

// Column collects keys in row order, in bounded memory, until their file is finished.
type Column struct {
	Kind  Kind
	Count uint64

	spool   spool.Spool
	encoded []byte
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

// Reader returns the column's bytes.
func (c *Column) Reader() (*io.SectionReader, error) { return c.spool.Reader() }

// Close discards the keys. A nil column has none.
func (c *Column) Close() {
	if c != nil {
		c.spool.Close()
	}
}
