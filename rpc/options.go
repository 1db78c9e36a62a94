package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"math"
	"net"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

// A ServerOption configures a [Server].
type ServerOption interface{ applyServer(*serverConfig) }

// A ClientOption configures a [Client].
type ClientOption interface{ applyClient(*clientConfig) }

// An Option configures a [Server] or a [Client].
type Option interface {
	ServerOption
	ClientOption
}

type (
	option       func(*config)
	serverOption func(*serverConfig)
	clientOption func(*clientConfig)
)

func (o option) applyServer(c *serverConfig)       { o(&c.config) }
func (o option) applyClient(c *clientConfig)       { o(&c.config) }
func (o serverOption) applyServer(c *serverConfig) { o(c) }
func (o clientOption) applyClient(c *clientConfig) { o(c) }

type config struct {
	side                    string // "server" or "client", for errors
	trusted                 int    // the size up to which a message's memory is taken before its bytes come
	maxMessage, maxMetadata int
	idle, stall             time.Duration
	compressors             []Compressor
	decoder                 wire.Decoder
	hooks                   []func(context.Context, Stats)
	logger                  *slog.Logger
}

type serverConfig struct {
	config
	maxConns, maxCalls, maxConnCalls int
	writeTimeout, streamIdle         time.Duration
	interceptors                     []Interceptor
	checks                           []HeaderCheck
	laterChecks                      []HeaderCheck // what RequireToken will decide, where it is not the first interceptor
	noDiscovery, noMultiplexing      bool
}

type clientConfig struct {
	config
	tls            *tls.Config
	dial           func(ctx context.Context, network, address string) (net.Conn, error)
	transport      func(seam.Target) (seam.Transport, error)
	backoff        Backoff
	maxIdle        int
	metadata       Metadata
	contextFuncs   []func(context.Context, *Method) context.Context
	metadataFuncs  []func(context.Context, *Method) (Metadata, error)
	noMultiplexing bool
	emptyToken     bool
}

func defaultConfig(side string, trusted int, idle time.Duration) config {
	return config{
		side: side, trusted: trusted, idle: idle,
		maxMessage: 64 << 20, maxMetadata: 64 << 10, stall: 30 * time.Second,
	}
}

var errDecoderArena = errors.New("rpc: the decoder of rpc.WithDecoder has an arena: use rpc.WithArena or rpc.WithRequestReuse")

// orNoLimit maps a limit of zero or less to one that is never reached.
func orNoLimit(n int) int {
	if n <= 0 {
		return math.MaxInt - 1<<16 // leaves room for a frame's other parts
	}
	return n
}

// WithMaxMessageSize limits the bytes of a received message, before and after
// decompression. The default is 64 MiB; 0 means no limit.
func WithMaxMessageSize(bytes int) Option {
	return option(func(c *config) { c.maxMessage = orNoLimit(bytes) })
}

// WithMaxMetadataSize limits the bytes of a received call header, trailer or
// error. The default is 64 KiB; 0 means no limit.
func WithMaxMetadataSize(bytes int) Option {
	return option(func(c *config) { c.maxMetadata = orNoLimit(bytes) })
}

// WithIdleTimeout closes a connection that has carried no call for this long.
// The default is 5 minutes on a server and 90 seconds on a client; 0 means never.
func WithIdleTimeout(d time.Duration) Option {
	return option(func(c *config) { c.idle = max(d, 0) })
}

// WithStallTimeout limits the time that a peer may take to finish what it has
// begun: a handshake, a call header, a frame, or each 64 KiB of a larger frame.
// The default is 30 seconds; 0 means no limit.
func WithStallTimeout(d time.Duration) Option {
	return option(func(c *config) { c.stall = max(d, 0) })
}

// WithCompression names the codecs that are understood; package compress has
// them. A client uses only the first, and a server answers a call in that call's
// codec. Messages under 1 KiB, and those that would not shrink, are sent as they are.
func WithCompression(codecs ...Compressor) Option {
	return option(func(c *config) { c.compressors = codecs })
}

// WithDecoder sets the limits, alignment and checks with which messages are
// decoded. Concurrent calls cannot share an arena, so if d has one [Dial] fails
// and [NewServer] panics: see [WithArena] and [WithRequestReuse].
func WithDecoder(d wire.Decoder) Option {
	return option(func(c *config) { c.decoder = d })
}

// WithHook adds a function that is told of each call as it ends. It runs in the
// call's goroutine, so it must be quick and safe for concurrent use. It must not
// keep the context, which a server may reuse.
func WithHook(hook func(context.Context, Stats)) Option {
	return option(func(c *config) { c.hooks = append(c.hooks, hook) })
}

// WithLogger logs each call (at Debug, or at Warn if it failed), faults of
// connections, and panics. Without it only panics are logged, to [slog.Default].
func WithLogger(logger *slog.Logger) Option {
	return option(func(c *config) { c.logger = logger })
}

// WithoutMultiplexing gives every call a connection to itself, where concurrent
// unary calls would share one.
func WithoutMultiplexing() Option { return noMultiplexing{} }

type noMultiplexing struct{}

func (noMultiplexing) applyServer(c *serverConfig) { c.noMultiplexing = true }
func (noMultiplexing) applyClient(c *clientConfig) { c.noMultiplexing = true }

// WithInterceptors adds interceptors. The first one added is the first to see a call.
func WithInterceptors(interceptors ...Interceptor) ServerOption {
	return serverOption(func(c *serverConfig) { c.interceptors = append(c.interceptors, interceptors...) })
}

// WithMaxConnections limits the connections that are open at once. A further one
// gets [ResourceExhausted]. The default is 16,384; 0 means no limit.
func WithMaxConnections(n int) ServerOption {
	return serverOption(func(c *serverConfig) { c.maxConns = orNoLimit(n) })
}

// WithMaxCalls limits the calls that run at once, on all transports. A further
// one gets [ResourceExhausted]. The default is 8,192; 0 means no limit.
func WithMaxCalls(n int) ServerOption {
	return serverOption(func(c *serverConfig) { c.maxCalls = orNoLimit(n) })
}

// WithMaxCallsPerConnection limits the calls that run at once on a multiplexed
// connection. The default is 1,024; 0 means no limit.
func WithMaxCallsPerConnection(n int) ServerOption {
	return serverOption(func(c *serverConfig) { c.maxConnCalls = orNoLimit(n) })
}

// WithWriteTimeout limits how long a client may leave responses unread before
// it loses its connection. The default is 5 minutes; 0 means no limit.
func WithWriteTimeout(d time.Duration) ServerOption {
	return serverOption(func(c *serverConfig) { c.writeTimeout = max(d, 0) })
}

// WithStreamIdleTimeout limits a handler's wait for the next message of a
// client's stream. By default only the call's deadline does.
func WithStreamIdleTimeout(d time.Duration) ServerOption {
	return serverOption(func(c *serverConfig) { c.streamIdle = max(d, 0) })
}

// WithoutDiscovery keeps the server from listing its methods.
func WithoutDiscovery() ServerOption {
	return serverOption(func(c *serverConfig) { c.noDiscovery = true })
}

// WithTLS sets the roots, client certificate and so on for a URL that uses TLS.
// By default the server is checked against the system's roots.
func WithTLS(config *tls.Config) ClientOption {
	return clientOption(func(c *clientConfig) { c.tls = config })
}

// WithDialer replaces the function that makes connections. TLS runs over what
// it returns. With a dialer, the URL may also have a scheme of your own, which dial
// gets as the network: any reliable stream of bytes can carry calls.
func WithDialer(dial func(ctx context.Context, network, address string) (net.Conn, error)) ClientOption {
	return clientOption(func(c *clientConfig) { c.dial = dial })
}

// WithBackoff sets how a client tries again.
func WithBackoff(b Backoff) ClientOption {
	return clientOption(func(c *clientConfig) { c.backoff = b })
}

// WithMaxIdleConnections limits the connections that a client keeps for later
// calls. The default is 64; 0 means no limit.
func WithMaxIdleConnections(n int) ClientOption {
	return clientOption(func(c *clientConfig) { c.maxIdle = orNoLimit(n) })
}

// WithContextFunc adds a function that derives each call's context from its caller's, as
// to start a span. The functions of [WithMetadataFunc] and [WithHook] get the result.
func WithContextFunc(f func(context.Context, *Method) context.Context) ClientOption {
	return clientOption(func(c *clientConfig) { c.contextFuncs = append(c.contextFuncs, f) })
}

// WithMetadataFunc adds a function that runs before each call, to give it
// metadata such as a fresh token or a trace id. Its error fails the call.
func WithMetadataFunc(f func(context.Context, *Method) (Metadata, error)) ClientOption {
	return clientOption(func(c *clientConfig) { c.metadataFuncs = append(c.metadataFuncs, f) })
}
