package main

import (
	"cmp"

	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const defaultCacheSize size = 64 << 30

// cacheFlags give a server a folder for what it reads from remote sources.
type cacheFlags struct {
	CacheDir  string `group:"Caching remote sources" placeholder:"DIR" help:"Keep what is read from remote sources in this folder, also across restarts, so that each byte is fetched once."`
	CacheSize *size  `group:"Caching remote sources" placeholder:"SIZE" help:"The most that the folder holds. The blocks used longest ago make room (default 64GiB)."`

	cache *remote.Cache
}

// openCache returns the options that read through the cache, if there is one. Call closeCache.
func (f *cacheFlags) openCache(e *env) (opts []store.Option, err error) {
	if f.CacheDir == "" {
		if f.CacheSize != nil {
			return nil, usagef("--cache-size is given without --cache-dir")
		}
		return nil, nil
	}
	if f.cache, err = remote.OpenCache(f.CacheDir, int64(*cmp.Or(f.CacheSize, new(defaultCacheSize))), e.warn); err != nil {
		return nil, err
	}
	return []store.Option{remote.WithCache(f.cache)}, nil
}

func (f *cacheFlags) closeCache() {
	if f.cache != nil {
		f.cache.Close()
	}
}
