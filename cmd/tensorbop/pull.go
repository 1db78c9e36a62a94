package main

import (
	"context"
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

type pullCommand struct {
	URLs []string `arg:"" name:"url" help:"A server, or several replicas of one catalogue to fetch from at once."`
	Out  string   `short:"o" required:"" placeholder:"OUT" help:"The file to write: .tbop, .safetensors or .npy."`
	outputFlags
	NoChecksums  bool          `help:"Do not check each shard against the server's checksum. With several URLs they are checked anyway."`
	RetryTimeout time.Duration `default:"30s" placeholder:"TIME" help:"Try to resume a dropped transfer for this long (default 30s)."`
	MaxSize      size          `placeholder:"SIZE" help:"Refuse to fetch more than this."`
	clientFlags
}

func (*pullCommand) Help() string {
	return "A dropped connection resumes where it stopped, and a failed replica's share goes to the others. " +
		"The output appears only once it is complete and synced."
}

func (c *pullCommand) Run(e *env) error {
	if err := c.check(c.Out); err != nil {
		return err
	}
	start := time.Now()
	return c.useStore(e, c.URLs, func(ctx context.Context, client *tensorrpc.Client) error {
		pulled, err := client.PullFile(ctx, c.Out, append(e.transferOptions("pulling"), c.options()...)...)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(e.stdout, "%s: %s, in %v\n", c.Out, summary(pulled.Tensors), time.Since(start).Round(time.Millisecond))
		return err
	})
}

func (c *pullCommand) options() []tensorrpc.Option {
	opts := []tensorrpc.Option{
		tensorrpc.WithDType(c.DType),
		tensorrpc.WithRetryTimeout(c.RetryTimeout),
		tensorrpc.WithCreateOptions(c.layout()...),
		tensorrpc.WithMaxSize(int64(c.MaxSize)),
	}
	if len(c.Match) > 0 {
		opts = append(opts, tensorrpc.WithMatch(c.Match...))
	}
	if !c.NoChecksums {
		opts = append(opts, tensorrpc.WithChecksums())
	}
	return opts
}
