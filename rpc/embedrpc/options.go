package embedrpc

import (
	"cmp"
	"log/slog"
	"math"
	"time"
)

// An Option configures a [Service]. In an option that sets a limit, 0 means no limit.
type Option func(*config)

type config struct {
	maxBatch, maxBatchSize int
	maxWait                time.Duration
	concurrency            int
	maxQueue, maxQueueSize int
	maxQueueDelay          time.Duration
	maxInputs              int
	logger                 *slog.Logger
}

// unlimited leaves room to add to it, also on a 32-bit CPU.
const unlimited = math.MaxInt / 2

func newConfig(opts []Option) config {
	c := config{
		maxBatch: 32, maxBatchSize: 256 << 10, maxWait: 2 * time.Millisecond, concurrency: 1,
		maxQueue: 4096, maxQueueSize: 64 << 20, maxQueueDelay: 2 * time.Second, maxInputs: 2048,
	}
	for _, opt := range opts {
		opt(&c)
	}
	c.logger = cmp.Or(c.logger, slog.Default())
	return c
}

func limit(n int) int {
	if n <= 0 {
		return unlimited
	}
	return min(n, unlimited)
}

// WithMaxBatch limits the texts in a batch. The default is 32. A larger request is
// spread over several batches, between which other requests get their turn.
func WithMaxBatch(texts int) Option { return func(c *config) { c.maxBatch = limit(texts) } }

// WithMaxBatchSize limits the bytes of text in a batch. The default is 256 KiB. A longer
// text runs alone.
func WithMaxBatchSize(bytes int) Option { return func(c *config) { c.maxBatchSize = limit(bytes) } }

// WithConcurrency sets how many calls of the model function may run at once. The default is 1.
func WithConcurrency(n int) Option { return func(c *config) { c.concurrency = max(n, 1) } }

// WithMaxWait sets how long a batch that is not full waits for more texts while the model
// runs another batch and could run this one too. The default is 2 ms, and 0 means no wait.
// An idle model never waits, so the option matters only with [WithConcurrency].
func WithMaxWait(d time.Duration) Option { return func(c *config) { c.maxWait = d } }

// WithMaxQueue limits the texts that wait for the model. The default is 4,096. A request
// that would pass the limit fails with [ErrOverloaded], unless nothing waits.
func WithMaxQueue(texts int) Option { return func(c *config) { c.maxQueue = limit(texts) } }

// WithMaxQueueSize limits the bytes of the texts that wait, as [WithMaxQueue] does their
// number. The default is 64 MiB. The same limit holds separately for the bodies of the
// HTTP requests in progress.
func WithMaxQueueSize(bytes int) Option { return func(c *config) { c.maxQueueSize = limit(bytes) } }

// WithMaxQueueDelay refuses a request with [ErrOverloaded] if the full batches ahead of it
// would take longer than d, at the pace of recent batches. The default is 2 s.
func WithMaxQueueDelay(d time.Duration) Option { return func(c *config) { c.maxQueueDelay = d } }

// WithMaxInputs limits the texts in one request. The default is 2,048, as in OpenAI's API.
func WithMaxInputs(texts int) Option { return func(c *config) { c.maxInputs = limit(texts) } }

// WithLogger sets where a panic of the model is logged. The default is [slog.Default].
func WithLogger(logger *slog.Logger) Option { return func(c *config) { c.logger = logger } }
