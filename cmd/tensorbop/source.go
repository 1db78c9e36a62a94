package main

import (
	"context"
	"fmt"
	"net/url"
	"os"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/internal/catalog/remote"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	_ "github.com/tensorbop/tensorbop/tensor/remote"    // http(s):// and hf://
	_ "github.com/tensorbop/tensorbop/tensor/remote/s3" // s3://
	"github.com/tensorbop/tensorbop/tensor/store"
)

// sourceArg is the file or server that a command reads.
type sourceArg struct {
	Source string `arg:"" help:"A tensor file or a model's folder, the s3://, hf:// or http(s):// URL of one, - for standard input, or a server's URL: tcp://, tls://, unix://, http://, https://, h2c://, ws:// or wss://."`
	fileFlags
	clientFlags

	otherServers []string // the URLs that follow a server's
}

// A source is an open file or a server.
type source struct {
	catalog.Catalog
	file   *store.File       // nil for a server
	client *tensorrpc.Client // nil for a file
	remote bool              // the file is read across a network
}

// isServer tells a Bebop server's URL from every other SOURCE.
func isServer(source string) bool { return schemeOf(source) != "" && !folder.IsRemote(source) }

// webHint is for a web address with a path, which was taken for a server's.
func webHint(source string) string {
	u, err := url.Parse(source)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || len(u.Path) < 2 {
		return ""
	}
	return "; for a file or a folder on a web server, write file+" + folder.Redact(source)
}

// open opens any SOURCE but a server: a file, a folder, the URL of either, or
// standard input for "-".
func (f *fileFlags) open(e *env, source string, opts ...store.Option) (*store.File, error) {
	opts = append(f.options(e), opts...)
	if stdin, ok := e.stdin.(*os.File); ok && source == "-" {
		return store.FromFile(stdin, opts...)
	}
	file, err := store.Open(source, opts...)
	if isRepository(err) {
		return openCurrent(e, source)
	}
	if err != nil {
		return nil, f.explainColumns(e, source, fmt.Errorf("%w%s", err, urlHint(source)))
	}
	return file, nil
}

// use opens the source for as long as work runs.
func (a *sourceArg) use(e *env, work func(context.Context, source) error) error {
	if isServer(a.Source) {
		if len(a.VoidDType) > 0 {
			return usagef("--void-dtype is for files: give it to the server at %s", a.Source)
		}
		err := a.useStore(e, append([]string{a.Source}, a.otherServers...), func(ctx context.Context, client *tensorrpc.Client) error {
			return work(ctx, source{Catalog: remote.Catalog{Client: client}, client: client})
		})
		if rpc.CodeOf(err) == rpc.Unimplemented { // as a web server answers a call
			return fmt.Errorf("%w%s", err, webHint(a.Source))
		}
		return err
	}
	if folder.IsRemote(a.Source) {
		return a.useRemote(e, work)
	}
	f, err := a.open(e, a.Source)
	if err != nil {
		return err
	}
	ctx, cancel := a.context(e) // only now: an interrupt must end a wait for standard input at once
	defer cancel()
	return useFile(ctx, source{file: f}, work)
}

func (a *sourceArg) useRemote(e *env, work func(context.Context, source) error) error {
	if a.TokenFile != "" || a.TLSCA != "" || a.TLSCert != "" || a.Compress != "" {
		return usagef("%s is a file, and --token-file, --compress and the --tls flags are for servers; SSL_CERT_FILE names other authorities", folder.Redact(a.Source))
	}
	ctx, cancel := a.context(e)
	defer cancel()
	f, err := a.open(e, a.Source, storeseam.WithSources[store.Option](ctx))
	if err != nil {
		return err
	}
	return useFile(ctx, source{file: f, remote: true}, work)
}

// useFile takes over the source's file.
func useFile(ctx context.Context, src source, work func(context.Context, source) error) error {
	f := src.file
	defer f.Close()
	set, err := catalog.New(ctx, catalog.Parts{Files: []*store.File{f}})
	if err != nil {
		return err
	}
	defer set.Release()
	src.Catalog = set
	return work(ctx, src)
}

// stream reads every tensor in one pass, as it is stored.
func (s source) stream(ctx context.Context, opts ...tensorrpc.Option) (*tensorrpc.Stream, error) {
	opts = append(opts, tensorrpc.WithNullsAsZeros())
	if s.file != nil {
		return tensorrpc.StreamFile(ctx, s.file, opts...)
	}
	return s.client.Stream(ctx, append(opts, tensorrpc.WithChecksums())...)
}
