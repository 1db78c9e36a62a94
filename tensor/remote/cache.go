package remote

import (
	"fmt"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor/remote/internal/cache"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A Cache keeps what is read from remote files in a folder, in blocks of 1 MiB, so that
// each byte is fetched once. Reads that want a block at the same time share its fetch. A
// block belongs to one version of its file, and is checked whenever it is read from the
// folder. A Cache is safe for concurrent use.
type Cache struct{ cache *cache.Cache }

// OpenCache opens the cache in a folder, which it makes if need be. The blocks of earlier
// processes are used again, and one process at a time may use the folder. When the blocks
// would take more than maxSize bytes, those used longest ago are removed.
//
// A block that is damaged or cannot be stored fails no read. warn, unless nil, hears of
// that at most once a minute, and must not use the cache.
func OpenCache(dir string, maxSize int64, warn func(text string)) (*Cache, error) {
	c, err := cache.Open(dir, maxSize, warn)
	if err != nil {
		return nil, fmt.Errorf("the cache folder: %w", err)
	}
	return &Cache{c}, nil
}

// Close lets another process use the folder. Files that are still open go on without it.
func (c *Cache) Close() error { return c.cache.Close() }

// WithCache makes the remote files being opened read through c. A file to which its server
// gives no version, such as an ETag, is not cached.
func WithCache(c *Cache) store.Option {
	return storeseam.WithSettings[store.Option](func(s *folder.Settings) {
		s.Wrap = func(_ string, file source.Source) source.Source { return c.cache.Wrap(file) }
	})
}
