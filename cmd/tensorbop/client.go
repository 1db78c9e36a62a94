package main

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/compress"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

// clientFlags belong to every command that calls a server.
type clientFlags struct {
	TokenFile      string        `group:"Calling servers" placeholder:"FILE" help:"Send the first bearer token in this file (default: $$TENSORBOP_TOKEN)."`
	TLSCA          string        `group:"Calling servers" name:"tls-ca" placeholder:"FILE" help:"Trust these PEM authorities instead of the system's."`
	TLSCert        string        `group:"Calling servers" name:"tls-cert" and:"cert" placeholder:"FILE" help:"Present this PEM certificate, for mutual TLS."`
	TLSKey         string        `group:"Calling servers" name:"tls-key" and:"cert" placeholder:"FILE" help:"That certificate's private key."`
	Compress       string        `group:"Calling servers" placeholder:"CODEC" help:"Compress messages with zstd, gzip or lz4."`
	Timeout        time.Duration `group:"Calling servers" placeholder:"TIME" help:"Give up after this long, as in 30s (default: never)."`
	MaxMessageSize size          `group:"Calling servers" default:"64MiB" placeholder:"SIZE" help:"Refuse a larger message (default 64MiB)."`
}

// context bounds the command by --timeout and by an interrupt.
func (f *clientFlags) context(e *env) (context.Context, context.CancelFunc) {
	if f.Timeout > 0 {
		return context.WithTimeout(e.graceful(), f.Timeout)
	}
	return context.WithCancel(e.graceful())
}

func (f *clientFlags) dial(url string) (*rpc.Client, error) {
	opts := []rpc.ClientOption{rpc.WithMaxMessageSize(f.MaxMessageSize.int())}
	files := credentialFiles{}
	tokens, err := files.tokens(f.TokenFile)
	if err != nil {
		return nil, err
	}
	if len(tokens) > 0 {
		opts = append(opts, rpc.WithToken(tokens[0].secret))
	}
	if f.Compress != "" {
		codecs := compress.All()
		i := slices.IndexFunc(codecs, func(c rpc.Compressor) bool { return c.Name() == f.Compress })
		if i < 0 {
			return nil, usagef("--compress: unknown codec %q: choose zstd, gzip or lz4", f.Compress)
		}
		opts = append(opts, rpc.WithCompression(codecs[i]))
	}
	if f.TLSCA != "" || f.TLSCert != "" {
		if !usesTLS(url) {
			return nil, usagef("%s does not use TLS: the --tls flags need tls://, https:// or wss://", url)
		}
		config, authorities, err := files.tlsConfig(f.TLSCert, f.TLSKey, f.TLSCA)
		if err != nil {
			return nil, err
		}
		config.RootCAs = authorities
		opts = append(opts, rpc.WithTLS(config))
	}
	conn, err := rpc.Dial(url, opts...)
	if err != nil {
		return nil, usagef("%w%s", err, urlHint(url))
	}
	return conn, nil
}

// urlHint gives the URL that was probably meant, if text is an address or a socket's path.
func urlHint(text string) string {
	info, err := os.Stat(text)
	if err == nil && info.Mode().Type() == fs.ModeSocket {
		if path, err := filepath.Abs(text); err == nil {
			return "; for the server at that socket, write unix://" + filepath.ToSlash(path)
		}
	}
	host, port, notAddress := net.SplitHostPort(text)
	if _, notPort := strconv.ParseUint(port, 10, 16); err == nil || notAddress != nil || notPort != nil || strings.ContainsAny(host, `/\`) {
		return ""
	}
	return fmt.Sprintf("; for a server, write tcp://%[1]s, or http://%[1]s if it listens for HTTP", net.JoinHostPort(cmp.Or(host, "localhost"), port))
}

// useStore runs work with a client of one server, or of several replicas.
func (f *clientFlags) useStore(e *env, urls []string, work func(context.Context, *tensorrpc.Client) error) error {
	var conns []*rpc.Client
	for _, url := range urls {
		conn, err := f.dial(url)
		if err != nil {
			return err
		}
		defer conn.Close()
		conns = append(conns, conn)
	}
	ctx, cancel := f.context(e)
	defer cancel()
	return work(ctx, tensorrpc.NewClient(conns[0], conns[1:]...))
}

// transferOptions show the progress and the warnings of a transfer.
func (e *env) transferOptions(label string) []tensorrpc.Option {
	return []tensorrpc.Option{tensorrpc.WithProgress(e.progress(label)), tensorrpc.WithWarnings(e.warn)}
}
