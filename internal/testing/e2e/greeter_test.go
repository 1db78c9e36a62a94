package e2e

import (
	"context"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/testing/greeter"
	"github.com/tensorbop/tensorbop/rpc"
)

const errLoud rpc.Reason = "greeter.loud"

// obedientGreeter is the service of typescript/test/greeter.ts, which the scenarios beside that file call.
type obedientGreeter struct{ running, sent atomic.Int64 }

// obey returns the metadata that starts with "echo". It fails for the name "!", and waits for the call's end for "~".
func (g *obedientGreeter) obey(ctx context.Context, name string) error {
	call := rpc.CallFrom(ctx)
	for key, value := range call.Metadata() {
		if strings.HasPrefix(key, "echo") {
			call.SetTrailer(key, value)
		}
	}
	switch name {
	case "!":
		return rpc.Errorf(rpc.Aborted, "%w: no shouting", errLoud)
	case "~":
		g.running.Add(1)
		defer g.running.Add(-1)
		<-ctx.Done()
	}
	return ctx.Err()
}

func (g *obedientGreeter) SayHello(ctx context.Context, req *greeter.Name) (*greeter.Greeting, error) {
	deadline, _ := ctx.Deadline()
	text := "Hello, " + req.Name
	if n, ok := map[string]int64{"running": g.running.Load(), "sent": g.sent.Load(), "deadline": deadline.UnixMilli()}[req.Name]; ok {
		text = strconv.FormatInt(n, 10)
	}
	return &greeter.Greeting{Text: text}, g.obey(ctx, req.Name)
}

func (g *obedientGreeter) Spell(ctx context.Context, req *greeter.Name, stream *rpc.ServerStream[greeter.Greeting]) (err error) {
	for g.sent.Store(0); req.Name == "endless" && err == nil; g.sent.Add(1) {
		err = stream.Send(&greeter.Greeting{Text: strings.Repeat("x", 1<<16)})
	}
	for i := rpc.CallFrom(ctx).Cursor(); i < uint64(len(req.Name)) && err == nil; i++ {
		if err = g.obey(ctx, req.Name[i:i+1]); err == nil {
			err = stream.SendWithCursor(&greeter.Greeting{Text: req.Name[i : i+1]}, i+1)
		}
	}
	return err
}

func (g *obedientGreeter) GreetAll(ctx context.Context, stream *rpc.ClientStream[greeter.Name]) (*greeter.Greeting, error) {
	var names []string
	for req, err := range stream.All() {
		if err == nil {
			err = g.obey(ctx, req.Name)
		}
		if err != nil {
			return nil, err
		}
		names = append(names, req.Name)
	}
	return &greeter.Greeting{Text: strings.Join(names, ",")}, nil
}

func (g *obedientGreeter) Chat(ctx context.Context, stream *rpc.DuplexStream[greeter.Name, greeter.Greeting]) error {
	for req, err := range stream.All() {
		if err == nil {
			err = g.obey(ctx, req.Name)
		}
		if err == nil {
			err = stream.Send(&greeter.Greeting{Text: req.Name})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
