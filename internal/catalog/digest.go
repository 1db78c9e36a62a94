package catalog

import (
	"context"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// Digest returns an XXH3-128 of the tensor's dtype, shape, bytes, keys and nulls. It does not
// depend on the tensor's name, or on where and in which format the tensor is kept. The
// first call reads the tensor.
func (e *Entry) Digest(ctx context.Context) (store.Digest, error) {
	if known := e.digest.Load(); known != nil {
		return *known, nil
	}
	hash, size := xxh3.New(), e.Info().Size()
	fmt.Fprintf(hash, "%s %d %s\n", e.DType, []int64(e.Shape), e.Keys)
	buffer := make([]byte, min(size, 1<<20))
	for at := int64(0); at < size; at += int64(len(buffer)) {
		buffer = buffer[:min(int64(len(buffer)), size-at)]
		if err := e.Read(ctx, buffer, at); err != nil {
			return store.Digest{}, err
		}
		_, _ = hash.Write(buffer)
	}
	if err := e.hashKeys(ctx, hash); err != nil {
		return store.Digest{}, err
	}
	if err := e.hashNulls(ctx, hash); err != nil {
		return store.Digest{}, err
	}
	if err := e.Unchanged(); err != nil {
		return store.Digest{}, err
	}
	digest := store.Digest(hash.Sum128().Bytes())
	e.digest.Store(&digest)
	return digest, nil
}

func (e *Entry) hashKeys(ctx context.Context, hash *xxh3.Hasher) error {
	if e.Keys == store.NoKeys {
		return nil
	}
	keys, err := e.RowKeys(ctx)
	for row := int64(0); err == nil && row < keys.Len(); row++ {
		var key string
		if key, err = store.KeyAt[string](keys, row); err == nil {
			fmt.Fprintf(hash, "%d %s", len(key), key)
			err = ctx.Err()
		}
	}
	return err
}

func (e *Entry) hashNulls(ctx context.Context, hash *xxh3.Hasher) error {
	if !e.hasNulls {
		return nil
	}
	bitmap, err := e.NullBitmap()
	if err != nil {
		return err
	}
	digest, err := bitmap.Digest(ctx)
	fmt.Fprintf(hash, "nulls %s", digest)
	return err
}
