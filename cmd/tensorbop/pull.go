package main

import (
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

type pullCommand struct {
	URLs []string `arg:"" name:"url" help:"A server, or several replicas of one catalogue to fetch from at once."`
	Out  string   `short:"o" required:"" placeholder:"OUT" help:"The file to write: .tbop, .safetensors or .npy."`
	outputFlags
	Checksums bool          `default:"true" negatable:"" help:"Check each shard against the server's checksum (on by default, and always with several URLs)."`
	Retry     time.Duration `default:"30s" placeholder:"TIME" help:"Try to resume a dropped transfer for this long (default 30s)."`
	MaxSize   size          `placeholder:"SIZE" help:"Refuse to fetch more than this."`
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
	client, err := c.dialStore(c.URLs...)
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := c.context(e)
	defer cancel()

	bar := newProgress(e, "pulling")
	opts := []tensorrpc.Option{
		tensorrpc.WithDType(c.DType),
		tensorrpc.WithRetryTimeout(c.Retry),
		tensorrpc.WithCreateOptions(c.layout()...),
		tensorrpc.WithProgress(bar.update),
		tensorrpc.WithWarnings(func(text string) { bar.clear(); e.warn(text) }),
	}
	if len(c.Match) > 0 {
		opts = append(opts, tensorrpc.WithMatch(c.Match...))
	}
	if c.Checksums {
		opts = append(opts, tensorrpc.WithChecksums())
	}
	if c.MaxSize > 0 {
		opts = append(opts, tensorrpc.WithMaxSize(int64(c.MaxSize)))
	}
	start := time.Now()
	pulled, err := client.PullFile(ctx, c.Out, opts...)
	bar.clear()
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(e.stdout, "%s: %s, in %v\n", c.Out, summary(pulled.Tensors), time.Since(start).Round(time.Millisecond))
	return err
}
