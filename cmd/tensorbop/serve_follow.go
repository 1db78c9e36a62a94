package main

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// followFlags are serve's for a repository, or for a server that it relays.
type followFlags struct {
	Follow            bool   `group:"Following" help:"Serve each new version of a repository or of another server, and pass its patches on."`
	MaxModelMemory    *size  `group:"Following" placeholder:"SIZE" help:"Hold a model in memory only if two copies fit in this (default: half the memory). A larger one is held in $$TMPDIR."`
	UpstreamTokenFile string `group:"Following" placeholder:"FILE" help:"Send the first bearer token in this file to the followed server (default: $$TENSORBOP_TOKEN)."`
	UpstreamTLSCA     string `group:"Following" name:"upstream-tls-ca" placeholder:"FILE" help:"Trust these PEM authorities for the followed server."`
	UpstreamTLSCert   string `group:"Following" name:"upstream-tls-cert" and:"upstream-cert" placeholder:"FILE" help:"Present this PEM certificate to the followed server."`
	UpstreamTLSKey    string `group:"Following" name:"upstream-tls-key" and:"upstream-cert" placeholder:"FILE" help:"That certificate's private key."`

	isRepository bool       // serve was given a repository, without --follow
	following    *following // nil unless that is so, or --follow is given
}

// A following is serve's follower.
type following struct {
	*repo.Follower
	service *tensorrpc.Service
	log     *slog.Logger
	close   func()
}

// checkFollow finds what is wrong with the flags of following.
func (c *serveCommand) checkFollow() error {
	switch {
	case c.Follow && len(c.Files) != 1:
		return usagef("--follow takes one repository, or one server's URL")
	case c.Follow && c.PushDir != "":
		return usagef("--follow serves only what is published, so it cannot take --push-dir")
	case c.UpstreamTokenFile+c.UpstreamTLSCA+c.UpstreamTLSCert != "" && (!c.Follow || !isServer(c.Files[0])):
		return usagef("the --upstream flags need --follow and a server's URL")
	}
	return nil
}

// startFollowing serves the current version of the repository or the server. With --follow it
// goes on in the background, and returns after the first attempt even if that fails: the
// trainer may start later than its servers.
func (c *serveCommand) startFollowing(ctx context.Context, e *env, service *tensorrpc.Service, log *slog.Logger) (*following, error) {
	if len(c.Files) > 1 || c.PushDir != "" {
		return nil, usagef("a repository is served alone, without other files or --push-dir")
	}
	origin, closeOrigin, err := c.origin(ctx, e)
	if err != nil {
		return nil, err
	}
	opts := []repo.Option{repo.WithWarnings(func(text string) { log.Warn(text) })}
	opts = append(opts, repo.WithPartitions(c.Partitions...))
	if c.MaxModelMemory != nil {
		opts = append(opts, repo.WithMaxMemory(int64(*c.MaxModelMemory)))
	}
	f := &following{Follower: repo.NewFollower(origin, opts...), service: service, log: log, close: closeOrigin}
	if !c.Follow {
		return f, f.loadCurrent(ctx)
	}
	ctx, cancel := context.WithCancel(ctx)
	tried := make(chan struct{})
	var loop sync.WaitGroup
	loop.Go(func() { f.run(ctx, sync.OnceFunc(func() { close(tried) })) })
	f.close = func() { cancel(); loop.Wait(); closeOrigin() }
	<-tried
	return f, nil
}

// origin opens what serve follows.
func (c *serveCommand) origin(ctx context.Context, e *env) (origin repo.Origin, closeOrigin func(), err error) {
	source := c.Files[0]
	if isServer(source) {
		upstream := clientFlags{
			TokenFile: c.UpstreamTokenFile, TLSCA: c.UpstreamTLSCA, TLSCert: c.UpstreamTLSCert, TLSKey: c.UpstreamTLSKey,
			MaxMessageSize: defaultMessageSize,
		}
		conn, err := upstream.dial(source)
		if err != nil {
			return nil, nil, err
		}
		return tensorrpc.NewClient(conn), func() { conn.Close() }, nil
	}
	if c.Follow && holdsTensors(e, &c.fileFlags, source) {
		return nil, nil, usagef("%s is not a repository: make one with publish, or serve it without --follow", folder.Redact(source))
	}
	r, err := repo.Open(ctx, source)
	return r, func() {}, err
}

const defaultMessageSize = 64 << 20

// holdsTensors reports whether source is a tensor file or a model's folder.
func holdsTensors(e *env, flags *fileFlags, source string) bool {
	f, err := store.Open(source, flags.options(e)...)
	if err == nil {
		f.Close()
	}
	return err == nil
}

// loadCurrent serves the version that is current now.
func (f *following) loadCurrent(ctx context.Context) error {
	for v, err := range f.service.Follow(ctx, f.Follower) {
		if err == nil {
			f.logVersion(v)
		}
		return err
	}
	return ctx.Err()
}

// run serves each version, and calls tried after each attempt.
func (f *following) run(ctx context.Context, tried func()) {
	defer tried()
	for v, err := range f.service.Follow(ctx, f.Follower) {
		switch {
		case err == nil:
			f.logVersion(v)
		case errors.Is(err, repo.ErrNoVersion) && f.Status().Version.Files == nil:
			f.log.Warn("waiting for the first version", "reason", err)
		default:
			f.log.Error("cannot follow, and trying again", "error", flagNames.Replace(err.Error()), "serving", f.Status().Version.Number)
		}
		tried()
	}
}

func (f *following) logVersion(v repo.Version) {
	attrs := []any{"version", v.Number, "digest", v.Digest.String()}
	if len(v.Metadata) > 0 {
		attrs = append(attrs, "metadata", pairs(v.Metadata))
	}
	f.log.Info("serving", attrs...)
}
