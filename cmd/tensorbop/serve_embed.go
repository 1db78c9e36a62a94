package main

import (
	"log/slog"
	"net/http"
	"os"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc"
	"github.com/tensorbop/tensorbop/rpc/metrics"
)

// gatewayFlags make serve a batching gateway in front of a server of embeddings.
type gatewayFlags struct {
	EmbedUpstream      string        `group:"Embeddings" placeholder:"URL" help:"Offer the Embeddings service and /v1/embeddings, in front of the OpenAI-compatible server with this base URL, as in http://127.0.0.1:8080/v1. Its key is $$TENSORBOP_EMBED_KEY."`
	EmbedModel         string        `group:"Embeddings" placeholder:"NAME" help:"The model to ask the upstream for (default: the only one that it lists)."`
	EmbedTimeout       time.Duration `group:"Embeddings" default:"1m" placeholder:"TIME" help:"Wait this long for the upstream's answer (default 1m)."`
	EmbedConcurrency   int           `group:"Embeddings" default:"4" placeholder:"N" help:"The most requests that the upstream has at once (default 4)."`
	EmbedMaxBatch      int           `group:"Embeddings" default:"32" placeholder:"N" help:"The most texts in a request to the upstream (default 32)."`
	EmbedMaxWait       time.Duration `group:"Embeddings" default:"5ms" placeholder:"TIME" help:"While the upstream is busy, wait this long for a batch to fill (default 5ms)."`
	EmbedMaxInputs     int           `group:"Embeddings" default:"2048" placeholder:"N" help:"The most texts in a caller's request (default 2048)."`
	EmbedMaxQueue      int           `group:"Embeddings" default:"4096" placeholder:"N" help:"Refuse a request if more texts than this would wait (default 4096)."`
	EmbedMaxQueueSize  size          `group:"Embeddings" default:"64MiB" placeholder:"SIZE" help:"Refuse a request if more bytes of text would wait (default 64MiB)."`
	EmbedMaxQueueDelay time.Duration `group:"Embeddings" default:"2s" placeholder:"TIME" help:"Refuse a request that is expected to wait longer (default 2s)."`
}

// addGateway adds the Embeddings service to a server, its routes and its metrics, if the flags ask for it.
func (f *gatewayFlags) addGateway(server *rpc.Server, extra routes, m monitoring, a *access, log *slog.Logger) error {
	if f.EmbedUpstream == "" {
		if f.EmbedModel != "" {
			return usagef("--embed-model needs --embed-upstream")
		}
		return nil
	}
	model, err := embedrpc.Upstream{URL: f.EmbedUpstream, Model: f.EmbedModel, Key: os.Getenv("TENSORBOP_EMBED_KEY"), Timeout: f.EmbedTimeout}.NewModel()
	if err != nil {
		return usagef("--embed-upstream: %w", err)
	}
	service, err := embedrpc.NewService(model,
		embedrpc.WithConcurrency(f.EmbedConcurrency), embedrpc.WithMaxBatch(f.EmbedMaxBatch), embedrpc.WithMaxWait(f.EmbedMaxWait),
		embedrpc.WithMaxInputs(f.EmbedMaxInputs), embedrpc.WithMaxQueue(f.EmbedMaxQueue), embedrpc.WithMaxQueueSize(f.EmbedMaxQueueSize.int()),
		embedrpc.WithMaxQueueDelay(f.EmbedMaxQueueDelay), embedrpc.WithLogger(log))
	if err != nil {
		return err
	}
	service.Register(server)
	metrics.WatchEmbeddings(m.registry, service)
	sameOrigin := http.NewCrossOriginProtection() // or any page could spend the upstream's key
	extra["/v1/"] = service.Handler(func(r *http.Request) error {
		if err := sameOrigin.Check(r); err != nil {
			return rpc.Errorf(rpc.PermissionDenied, "%w", err)
		}
		return a.checkRequest(r)
	})
	return nil
}
