package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// fromBase returns the current version of the servers, or else of the repository, as --base
// with patches. It returns nil if everything must be pulled, which also reports a source
// that cannot be reached.
func (c *pullCommand) fromBase(ctx context.Context, e *env, servers, origins []string) (*store.File, error) {
	base, err := c.open(e, c.Base)
	if err != nil {
		return nil, fmt.Errorf("--base: %w", err)
	}
	e.atExit = append(e.atExit, base.Close)
	var current *repo.Checkout
	fetch := func(origin repo.Origin) (err error) {
		current, err = repo.Fetch(ctx, patchesOnly{origin}, repo.WithBase(base), repo.WithWarnings(e.warn))
		return err
	}
	if len(servers) > 0 {
		err = c.useStore(e, servers, func(_ context.Context, client *tensorrpc.Client) error { return fetch(client) })
	} else if r, openErr := repo.Open(ctx, origins[0]); openErr != nil {
		err = openErr
	} else if err = fetch(r); errors.Is(err, repo.ErrNoVersion) {
		err = errors.New("only a server or a repository has patches")
	}
	switch {
	case err == nil:
		return joined(e, current)
	case ctx.Err() != nil || errors.As(err, new(usageError)):
		return nil, err
	case errors.Is(err, repo.ErrUnknownBase) || rpc.CodeOf(err) == rpc.NotFound: // a released server has no Watch
		e.warn(fmt.Sprintf("pulling everything: the source has no patches from %s", c.Base))
	default:
		e.warn(fmt.Sprintf("pulling everything, without --base: %v", err))
	}
	return nil, nil
}

// patchesOnly never gives a whole file. An ordinary pull does that better: it resumes, and
// uses every replica.
type patchesOnly struct{ repo.Origin }

func (o patchesOnly) Patches(ctx context.Context, v repo.Version, file repo.File, base store.Digest) iter.Seq2[io.Reader, error] {
	if base == (store.Digest{}) {
		return func(yield func(io.Reader, error) bool) { yield(nil, repo.ErrUnknownBase) }
	}
	return o.Origin.Patches(ctx, v, file, base)
}
