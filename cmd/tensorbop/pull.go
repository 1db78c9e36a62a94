package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/internal/folder"
	sources "github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type pullCommand struct {
	URLs []string `arg:"" name:"url" help:"A server, several replicas of one catalogue to fetch from at once, or any other source. A source named beside servers is their origin."`
	Out  string   `short:"o" required:"" placeholder:"OUT" help:"The file to write: .tbop, .safetensors or .npy, or DIR/ for shards. It may be an s3:// URL."`
	outputFlags
	Base         string        `placeholder:"OLD" help:"Fetch only the difference from this earlier version, if the server or the repository knows it. It may be the output."`
	Resume       bool          `help:"Keep the partial download beside the output if the pull fails or is killed, and continue one that is there."`
	NoChecksums  bool          `help:"Do not check each shard against the server's checksum. With several URLs or --resume they are checked anyway."`
	RetryTimeout time.Duration `default:"30s" placeholder:"TIME" help:"Try to resume a dropped transfer for this long (default 30s)."`
	MaxSize      size          `placeholder:"SIZE" help:"Refuse to fetch more than this."`
	fileFlags
	clientFlags
}

func (*pullCommand) Help() string {
	return "A dropped connection resumes where it stopped, and a failed replica's share goes to the others. " +
		"Given an origin, it uses only the servers that have the origin's content, and turns to the origin when none is left. " +
		"The output appears only once it is complete and synced."
}

func (c *pullCommand) Run(e *env) error {
	if err := c.check(c.Out); err != nil {
		return err
	}
	if c.Resume && folder.IsRemote(c.Out) {
		return usagef("--resume keeps its partial download beside the output, which must be local")
	}
	start := time.Now()
	pulled, err := c.pull(e)
	if err != nil {
		return err
	}
	e.display.clearBar()
	_, err = fmt.Fprintf(e.stdout, "%s: %s, in %v\n", c.Out, summary(pulled.Tensors), time.Since(start).Round(time.Millisecond))
	return err
}

func (c *pullCommand) pull(e *env) (pulled *tensorrpc.Listing, err error) {
	servers := slices.DeleteFunc(slices.Clone(c.URLs), func(url string) bool { return !namesServer(url) })
	origins := slices.DeleteFunc(slices.Clone(c.URLs), namesServer)
	if len(origins) > 1 {
		return nil, usagef("%s and %s are both origins: pull takes one file or folder, and any number of servers", folder.Redact(origins[0]), folder.Redact(origins[1]))
	}
	ctx := e.ctx // which an interrupt ends only once the origin is open
	if c.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.Timeout)
		defer cancel()
	}
	opts := append(e.transferOptions("pulling"), c.options()...)
	if c.Base != "" {
		if current, err := c.fromBase(ctx, e, servers, origins); err != nil {
			return nil, err
		} else if current != nil {
			e.graceful()
			return tensorrpc.CopyFile(ctx, c.Out, current, opts...)
		}
	}
	if len(origins) == 1 {
		origin, err := c.open(e, origins[0], storeseam.WithSources[store.Option](ctx))
		switch {
		case err != nil && len(servers) > 0 && ctx.Err() == nil && isOutage(err):
			e.warn(fmt.Sprintf("pulling from the servers as they are, without the origin: %v", err))
		case err != nil:
			return nil, err
		case len(servers) == 0:
			defer origin.Close()
			e.graceful()
			return tensorrpc.CopyFile(ctx, c.Out, origin, opts...)
		default:
			defer origin.Close()
			opts = append(opts, tensorrpc.WithOrigin(origin))
		}
	}
	err = c.useStore(e, servers, func(_ context.Context, client *tensorrpc.Client) error {
		pulled, err = client.PullFile(ctx, c.Out, opts...)
		return err
	})
	return pulled, err
}

// namesServer also takes a server's address that lacks its scheme, for which dialling has a hint.
func namesServer(arg string) bool { return isServer(arg) || urlHint(arg) != "" }

func (c *pullCommand) options() []tensorrpc.Option {
	opts := []tensorrpc.Option{
		tensorrpc.WithDType(c.DType),
		tensorrpc.WithRetryTimeout(c.RetryTimeout),
		tensorrpc.WithCreateOptions(slices.Concat(c.limits(), c.layout())...),
		tensorrpc.WithMaxSize(int64(c.MaxSize)),
	}
	if len(c.Match) > 0 {
		opts = append(opts, tensorrpc.WithMatch(c.Match...))
	}
	if c.Resume {
		opts = append(opts, tensorrpc.WithResume())
	}
	if !c.NoChecksums {
		opts = append(opts, tensorrpc.WithChecksums())
	}
	return opts
}

// isOutage tells a remote source that does not answer from one that is missing, refused or malformed.
func isOutage(err error) bool {
	return errors.As(err, new(*sources.NamedError)) && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission)
}
