package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/health"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type serveCommand struct {
	Files []string `arg:"" optional:"" name:"file" help:"The tensor files, in any format. No two may hold a tensor of one name."`
	listenFlags
	TokenFile    string        `group:"Access" placeholder:"FILE" help:"Demand one of the bearer tokens in this file: one a line, optionally followed by its holder's name (default: $$TENSORBOP_TOKEN)."`
	NoHandOver   bool          `group:"Access" help:"Never give a caller on a Unix socket the files' descriptors."`
	PushDir      string        `group:"Access" placeholder:"DIR" help:"Accept uploads into this folder."`
	Partitions   partitionList `name:"hold" placeholder:"LIST" help:"Hold only these partitions of a partitioned table, as in 0,2-5."`
	Verify       bool          `help:"Check all of a .tbop file's checksums before serving it, instead of each block when first read."`
	Grace        time.Duration `default:"10s" placeholder:"TIME" help:"When stopping, let running calls finish for this long (default 10s)."`
	Verbose      bool          `short:"v" help:"Log every call, not only those that fail."`
	EndWithStdin bool          `hidden:"" help:"Stop when standard input closes, so as not to outlive a parent."`

	MaxPushSize    size `group:"Limits" default:"64GiB" placeholder:"SIZE" help:"The largest upload (default 64GiB)."`
	MaxMessageSize size `group:"Limits" default:"64MiB" placeholder:"SIZE" help:"The largest request, or answer to a Gather or a batch (default 64MiB)."`
	MaxConnections int  `group:"Limits" default:"16384" placeholder:"N" help:"The most open connections (default 16384)."`
	MaxCalls       int  `group:"Limits" default:"8192" placeholder:"N" help:"The most running calls (default 8192)."`
	MaxBatchCalls  int  `group:"Limits" default:"1024" placeholder:"N" help:"The most calls in a batch (default 1024)."`
	followFlags
	gatewayFlags
	futureFlags
	cacheFlags
	fileFlags
}

func (*serveCommand) Help() string {
	return `Serves the files as one catalogue, with discovery, batches, futures, probes and metrics, and prints "listening on URL" for each listener. ` +
		"SIGHUP reads the files, tokens and certificates again and swaps them in under running calls. " +
		"SIGINT or SIGTERM stops it gracefully."
}

func (c *serveCommand) Run(e *env) error {
	if len(c.Files) == 0 && c.PushDir == "" && c.EmbedUpstream == "" {
		return usagef("nothing to serve: name a file, or give --push-dir or --embed-upstream")
	}
	if err := cmp.Or(c.checkTLS(), c.checkFollow()); err != nil {
		return err
	}
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	defer signal.Stop(hangup)
	ctx, cancel := context.WithCancel(e.ctx)
	defer cancel()
	if c.EndWithStdin {
		go func() { _, _ = io.Copy(io.Discard, e.stdin); cancel() }()
	}
	log := c.logger(e)

	a := access{files: credentialFiles{}}
	first, err := c.readCredentials(a.files)
	if err != nil {
		return err
	}
	a.current.Store(first)
	defer c.closeCache()
	service, err := c.load(e)
	if err != nil {
		return err
	}
	defer service.Close()
	if c.Follow || c.isRepository {
		if c.following, err = c.startFollowing(ctx, e, service, log); err != nil {
			return err
		}
		defer c.following.close()
	}
	monitor := c.monitor(service)
	server := c.newServer(&a, log, monitor.options)
	defer server.Close()
	service.Register(server)
	limit := c.MaxMessageSize.int()
	batch.Register(server, batch.WithMaxCalls(c.MaxBatchCalls), batch.WithMaxResponseSize(limit-limit/4)) // the rest is for errors
	closeStore, err := c.registerFutures(ctx, server)
	if err != nil {
		return err
	}
	defer closeStore()

	e.graceful()
	extra := routes{"/metrics": a.guard(monitor.handler())}
	if err := c.addGateway(server, extra, monitor, &a, log); err != nil {
		return err
	}
	endpoints, err := c.listen(server, health.Register(server, service.Ready), extra, &a, log)
	if err != nil {
		return err
	}
	defer endpoints.stop(c.Grace)
	for _, url := range endpoints.urls {
		fmt.Fprintln(e.stdout, "listening on", url)
	}
	for {
		// The first Pull would wait for the version. If it fails here, that Pull reports why.
		go func() { _, _ = service.Version(ctx) }()
		select {
		case <-ctx.Done():
			return nil
		case err := <-endpoints.failed:
			return err
		case <-hangup:
			if err := c.reload(e, service, &a); err != nil {
				log.Error("reload failed: still serving the old files, with the old credentials", "error", flagNames.Replace(err.Error()))
			} else {
				log.Info("reloaded")
			}
		}
	}
}

// reload reads again all that was read at the start. If it fails, nothing has changed.
func (c *serveCommand) reload(e *env, service *tensorrpc.Service, a *access) error {
	renewed, err := c.readCredentials(a.files)
	if err != nil {
		return err
	}
	if err := service.Reload(); err != nil {
		return err
	}
	if c.isRepository {
		if err := c.following.loadCurrent(e.ctx); err != nil {
			return err
		}
	}
	a.current.Store(renewed)
	c.loadPushed(e, service)
	return nil
}

func (c *serveCommand) logger(e *env) *slog.Logger {
	level := slog.LevelInfo
	if c.Verbose {
		level = slog.LevelDebug
	}
	return slog.New(slog.NewTextHandler(e.stderr, &slog.HandlerOptions{Level: level}))
}

func (c *serveCommand) load(e *env) (*tensorrpc.Service, error) {
	files, err := c.Partitions.options(e.ctx, c.Files)
	if err != nil && !c.Follow { // a follower picks its partitions itself
		return nil, err
	}
	cached, err := c.openCache(e)
	if err != nil {
		return nil, err
	}
	files = append(append(files, cached...), c.options(e)...)
	if c.Verify {
		files = append(files, store.WithChecks(store.CheckOnOpen))
	}
	opts := []tensorrpc.ServiceOption{tensorrpc.WithOpenOptions(files...), tensorrpc.WithLoadWarnings(e.warn)}
	limit := c.MaxMessageSize.int()
	opts = append(opts, tensorrpc.WithMaxGatherSize(limit-limit/16)) // the rest is for what describes the rows
	if c.NoHandOver {
		opts = append(opts, tensorrpc.WithoutHandOver())
	}
	if c.PushDir != "" {
		if info, err := os.Stat(c.PushDir); err != nil || !info.IsDir() {
			return nil, fmt.Errorf("--push-dir: %s is not a folder", c.PushDir)
		}
		opts = append(opts, tensorrpc.WithPush(c.PushDir), tensorrpc.WithMaxPushSize(int64(c.MaxPushSize)))
	}
	service := tensorrpc.NewService(opts...)
	if len(c.Files) > 0 && !c.Follow {
		err := service.Load(c.Files...)
		if c.isRepository = isRepository(err); err != nil && !c.isRepository {
			return nil, err
		}
	}
	c.loadPushed(e, service)
	return service, nil
}

// loadPushed only warns, so that no upload can keep the server from starting.
func (c *serveCommand) loadPushed(e *env, service *tensorrpc.Service) {
	if c.PushDir == "" {
		return
	}
	if err := service.LoadPushed(); err != nil {
		e.warn(err.Error())
	}
}

func (c *serveCommand) newServer(a *access, log *slog.Logger, more []rpc.ServerOption) *rpc.Server {
	opts := []rpc.ServerOption{
		rpc.WithLogger(log),
		rpc.WithCompression(compress.All()...), // only for a caller who compresses
		rpc.WithMaxMessageSize(c.MaxMessageSize.int()),
		rpc.WithMaxConnections(c.MaxConnections),
		rpc.WithMaxCalls(c.MaxCalls),
	}
	if a.current.Load().checkToken != nil {
		opts = append(opts, rpc.WithHeaderChecks(a.checkToken))
	}
	return rpc.NewServer(append(opts, more...)...)
}
