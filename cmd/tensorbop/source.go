package main

import (
	"context"
	"fmt"
	"os"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/catalog/remote"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	_ "github.com/tensorbop/tensorbop/tensor/remote"    // http(s):// and hf://
	_ "github.com/tensorbop/tensorbop/tensor/remote/s3" // s3://
	"github.com/tensorbop/tensorbop/tensor/store"
)

// sourceArg is the file or server that a command reads.
type sourceArg struct {
	Source string `arg:"" help:"A tensor file, - for standard input, or a server's URL: tcp://, tls://, unix://, http://, https://, h2c://, ws:// or wss://."`
	fileFlags
	clientFlags
}

// A source is an open file or a server.
type source struct {
	catalog.Catalog
	file   *store.File       // nil for a server
	client *tensorrpc.Client // nil for a file
}

// isServer tells a Bebop server's URL from every other SOURCE.
func isServer(source string) bool { return schemeOf(source) != "" && !folder.IsRemote(source) }

// open opens any SOURCE but a server: a file, a folder, the URL of either, or
// standard input for "-".
func (f *fileFlags) open(e *env, source string, opts ...store.Option) (*store.File, error) {
	opts = append(f.options(e), opts...)
	if stdin, ok := e.stdin.(*os.File); ok && source == "-" {
		return store.FromFile(stdin, opts...)
	}
	file, err := store.Open(source, opts...)
	if err != nil {
		return nil, fmt.Errorf("%w%s", err, urlHint(source))
	}
	return file, nil
}

// use opens the source for as long as work runs.
func (a *sourceArg) use(e *env, work func(context.Context, source) error) error {
	if isServer(a.Source) {
		if len(a.VoidDType) > 0 {
			return usagef("--void-dtype is for files: give it to the server at %s", a.Source)
		}
		return a.useStore(e, []string{a.Source}, func(ctx context.Context, client *tensorrpc.Client) error {
			return work(ctx, source{Catalog: remote.Catalog{Client: client}, client: client})
		})
	}
	f, err := a.open(e, a.Source)
	if err != nil {
		return err
	}
	defer f.Close()
	set, err := catalog.New(e.ctx, catalog.Parts{Files: []*store.File{f}})
	if err != nil {
		return err
	}
	defer set.Release()
	ctx, cancel := a.context(e)
	defer cancel()
	return work(ctx, source{Catalog: set, file: f})
}

// stream reads every tensor in one pass, as it is stored.
func (s source) stream(ctx context.Context, opts ...tensorrpc.Option) (*tensorrpc.Stream, error) {
	opts = append(opts, tensorrpc.WithNullsAsZeros())
	if s.file != nil {
		return tensorrpc.StreamFile(ctx, s.file, opts...)
	}
	return s.client.Stream(ctx, append(opts, tensorrpc.WithChecksums())...)
}
