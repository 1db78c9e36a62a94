package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"sync"
	"syscall"
)

// onInterrupt returns a context that ends at the first SIGINT or SIGTERM after
// catch is called. Any signal before that call, or after that signal, ends the
// process at once.
func onInterrupt() (ctx context.Context, catch func()) {
	ctx, cancel := context.WithCancel(context.Background())
	return ctx, sync.OnceFunc(func() {
		signals := make(chan os.Signal, 1)
		signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
		go func() {
			<-signals
			signal.Stop(signals)
			cancel()
		}()
	})
}

// graceful makes an interrupt end the returned context, and no longer the
// process. A command calls it once all that is left to do heeds that context:
// opening a file or reading standard input does not.
func (e *env) graceful() context.Context {
	if e.catch != nil {
		e.catch()
	}
	return e.ctx
}

// until returns a reader of r that stops waiting when ctx ends.
func until(ctx context.Context, r io.Reader) io.Reader {
	out, in := io.Pipe()
	context.AfterFunc(ctx, func() { _ = in.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(in, r)
		_ = in.CloseWithError(err)
	}()
	return out
}
