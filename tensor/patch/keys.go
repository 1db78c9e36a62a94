package patch

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/patch/internal/chunk"
	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// keyBatch is how many keys go to or come from a file at a time. The longest strings
// make that 64 MiB.
const keyBatch = 1024

// keySizes has the size of a key of each kind that a patch carries, or 0 for any size.
var keySizes = map[store.KeyKind]int{store.StringKeys: 0, store.Uint64Keys: 8, store.Int64Keys: 8, store.UUIDKeys: 16}

// A keyReader returns the bytes of the next row's key, valid until the next call.
type keyReader func() ([]byte, error)

func fileKeys(k *store.Keys) keyReader {
	const numbers = 128 << 10 // at a time, so that a remote file takes few requests
	switch k.Kind() {
	case store.StringKeys:
		return readKeys(k, keyBatch, func(b []byte, key string) []byte { return append(b, key...) })
	case store.UUIDKeys:
		return readKeys(k, numbers, func(b []byte, key wire.UUID) []byte { return append(b, key[:]...) })
	case store.Int64Keys:
		return readKeys(k, numbers, func(b []byte, key int64) []byte { return le.AppendUint64(b, uint64(key)) })
	}
	return readKeys(k, numbers, le.AppendUint64)
}

func readKeys[K store.TableKey](k *store.Keys, batch int64, appendKey func([]byte, K) []byte) keyReader {
	var (
		buffer = make([]K, min(batch, k.Len()))
		left   []K
		key    []byte
		row    int64
	)
	return func() ([]byte, error) {
		if len(left) == 0 {
			left = buffer[:min(batch, k.Len()-row)]
			if err := store.ReadKeys(k, left, row); err != nil {
				return nil, err
			}
		}
		key, left, row = appendKey(key[:0], left[0]), left[1:], row+1
		return key, nil
	}
}

// A keyCursor reads a key set in order, and hashes its column.
type keyCursor struct {
	ctx  context.Context
	read keyReader
	kind store.KeyKind
	left int64

	column []byte // not yet hashed
	hash   xxh3.Hasher
}

func (s *Source) keyCursor(ctx context.Context, set int) *keyCursor {
	return &keyCursor{ctx: ctx, read: s.content.keys(ctx, set), kind: s.keySets[set].kind, left: s.keySets[set].count}
}

// next returns a key, valid until the next call. One must be left.
func (c *keyCursor) next() ([]byte, error) {
	key, err := c.read()
	if c.left--; c.kind == store.StringKeys {
		c.column = append(append(le.AppendUint32(c.column, uint32(len(key))), key...), 0)
	} else {
		c.column = append(c.column, key...)
	}
	if err == nil && len(c.column) >= 32<<10 {
		_, _ = c.hash.Write(c.column) // never fails
		c.column, err = c.column[:0], context.Cause(c.ctx)
	}
	return key, err
}

// finish reads the keys that are left, and returns the column's sum.
func (c *keyCursor) finish() (sum, error) {
	for c.left > 0 {
		if _, err := c.next(); err != nil {
			return sum{}, err
		}
	}
	_, _ = c.hash.Write(c.column)
	return c.hash.Sum128().Bytes(), nil
}

// writeKeys gives a tensor all of a cursor's keys, and returns their sum.
func writeKeys(t *store.TensorWriter, c *keyCursor) (sum, error) {
	switch c.kind {
	case store.StringKeys:
		return addKeys(t, c, func(b []byte) string { return string(b) })
	case store.UUIDKeys:
		return addKeys(t, c, func(b []byte) wire.UUID { return wire.UUID(b) })
	case store.Int64Keys:
		return addKeys(t, c, func(b []byte) int64 { return int64(le.Uint64(b)) })
	}
	return addKeys(t, c, le.Uint64)
}

func addKeys[K store.TableKey](t *store.TensorWriter, c *keyCursor, parse func([]byte) K) (sum, error) {
	batch := make([]K, 0, keyBatch)
	for c.left > 0 {
		key, err := c.next()
		if err != nil {
			return sum{}, err
		}
		if batch = append(batch, parse(key)); len(batch) == cap(batch) || c.left == 0 {
			if err := store.AddTableKeys(t, batch...); err != nil {
				return sum{}, err
			}
			batch = batch[:0]
		}
	}
	return c.finish()
}

// diffKeys writes the keys of result that differ from those of old in the same row.
func diffKeys(out *frame.Writer, old, result *keyCursor) error {
	var encoder chunk.KeyEncoder
	for row := int64(0); result.left > 0; row++ {
		key, err := result.next()
		if err != nil {
			return err
		}
		if old.left > 0 {
			if before, err := old.next(); err != nil {
				return err
			} else if bytes.Equal(before, key) {
				continue
			}
		}
		if !encoder.Fits(row, key) {
			if err := out.Write(frame.Keys, encoder.Payload()); err != nil {
				return err
			}
		}
		encoder.Add(row, key)
	}
	if encoder.Empty() {
		return nil
	}
	return out.Write(frame.Keys, encoder.Payload())
}

// keyEdits reads a key set through the keys frames of a patch.
type keyEdits struct {
	in     *frame.Input
	set    keySet
	frames []frame.Ref // not yet decoded

	old     keyReader
	oldLeft int64

	row     int64
	current frame.Ref
	decoder chunk.KeyDecoder
	payload []byte
}

func (e *keyEdits) next() (key []byte, err error) {
	if e.decoder.Empty() && len(e.frames) > 0 {
		e.current, e.frames = e.frames[0], e.frames[1:]
		payload, err := e.in.Payload(e.current, &e.payload)
		if err != nil {
			return nil, err
		}
		if err := e.decoder.Decode(payload); err != nil {
			return nil, e.current.Malformed(err)
		}
	}
	row, found := e.row, e.oldLeft > 0
	if e.row++; found {
		e.oldLeft--
		if key, err = e.old(); err != nil {
			return nil, err
		}
	}
	if !e.decoder.Empty() && e.decoder.Row() == row {
		key, found = e.decoder.Take(), true
		if size := keySizes[e.set.kind]; size != 0 && len(key) != size {
			return nil, e.current.Malformed(fmt.Errorf("a %v key of %d bytes", e.set.kind, len(key)))
		}
	}
	switch {
	case !found:
		return nil, fmt.Errorf("%w: row %d gets no key", ErrCorrupt, row)
	case e.row == e.set.count && (!e.decoder.Empty() || len(e.frames) > 0):
		return nil, e.current.Malformed(errors.New("rows are out of order, or past the last"))
	}
	return key, nil
}
