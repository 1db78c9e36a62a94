package tensorrpc

import (
	"context"
	"math"

	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	defaultMaxGather = 60 << 20 // with its shape, under a client's limit on a message
	defaultMaxPush   = 64 << 30
	maxPushDecoded   = 1 << 30
)

// A ServiceOption configures a [Service].
type ServiceOption func(*serviceConfig)

type serviceConfig struct {
	open       []store.Option
	access     func(ctx context.Context, name string) bool
	warn       func(string)
	maxGather  int
	pushDir    string
	maxPush    int64
	noHandOver bool
}

// openPushed returns the options for a pushed file. A compressed one must not take
// more memory than a plain one may take disk.
func (c *serviceConfig) openPushed() []store.Option {
	return append([]store.Option{store.WithMaxDecodedSize(min(c.maxPush, maxPushDecoded))}, c.open...)
}

// WithOpenOptions passes options to [store.Open] for each file.
func WithOpenOptions(opts ...store.Option) ServiceOption {
	return func(c *serviceConfig) { c.open = append(c.open, opts...) }
}

// WithLoadWarnings tells warn of a loaded file that has nothing to serve, as a file
// of records has.
func WithLoadWarnings(warn func(text string)) ServiceOption {
	return func(c *serviceConfig) { c.warn = warn }
}

// WithAccess hides from a call the tensors for which allow is false. It can find
// the caller with [rpc.CallFrom], and must be safe for concurrent use. It must not
// keep ctx or name. Metadata is not hidden, and who may push is for an interceptor
// to decide.
func WithAccess(allow func(ctx context.Context, name string) bool) ServiceOption {
	return func(c *serviceConfig) { c.access = allow }
}

// WithMaxGatherSize limits the bytes of the rows in one Gather or Lookup. The default is
// 60 MiB; 0 means no limit but that of a record, 4 GiB. Past 64 MiB, clients need
// [rpc.WithMaxMessageSize] too.
func WithMaxGatherSize(bytes int) ServiceOption {
	return func(c *serviceConfig) {
		c.maxGather = int(min(orNoLimit(int64(bytes)), wire.MaxRecordSize, math.MaxInt))
	}
}

// WithPush lets callers store tensor files in the folder dir, which must exist.
// Without this option Push fails with [rpc.Unimplemented]. [Service.LoadPushed]
// serves the files that are there already.
func WithPush(dir string) ServiceOption {
	return func(c *serviceConfig) { c.pushDir = dir }
}

// WithMaxPushSize limits the bytes of each pushed file. The default is 64 GiB; 0
// means no limit.
func WithMaxPushSize(bytes int64) ServiceOption {
	return func(c *serviceConfig) { c.maxPush = orNoLimit(bytes) }
}

// WithoutHandOver keeps the service from giving its files' descriptors to callers
// on a Unix socket. [Client.Map] then streams.
func WithoutHandOver() ServiceOption {
	return func(c *serviceConfig) { c.noHandOver = true }
}
