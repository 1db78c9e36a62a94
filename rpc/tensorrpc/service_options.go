package tensorrpc

import (
	"context"

	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	defaultMaxGather = 60 << 20 // with its shape, under a client's limit on a message
	defaultMaxPush   = 64 << 30
)

// A ServiceOption configures a [Service].
type ServiceOption func(*serviceConfig)

type serviceConfig struct {
	open       []store.Option
	access     func(ctx context.Context, name string) bool
	maxGather  int
	pushDir    string
	maxPush    int64
	noHandOver bool
}

// WithStoreOptions passes options to [store.Open] for each file.
func WithStoreOptions(opts ...store.Option) ServiceOption {
	return func(c *serviceConfig) { c.open = append(c.open, opts...) }
}

// WithAccess hides from a call the tensors for which allow is false. It can find
// the caller with [rpc.CallFrom], and must be safe for concurrent use. Metadata is
// not hidden, and who may push is for an interceptor to decide.
func WithAccess(allow func(ctx context.Context, name string) bool) ServiceOption {
	return func(c *serviceConfig) { c.access = allow }
}

// WithMaxGatherSize limits the bytes of the rows in one Gather. The default is
// 60 MiB. Past 64 MiB, clients need [rpc.WithMaxMessageSize] too.
func WithMaxGatherSize(bytes int) ServiceOption {
	return func(c *serviceConfig) { c.maxGather = bytes }
}

// WithPush lets callers store tensor files of up to maxSize bytes each in the
// folder dir, which must exist. A maxSize of 0 means 64 GiB. Without this option
// Push fails with [rpc.Unimplemented].
func WithPush(dir string, maxSize int64) ServiceOption {
	if maxSize <= 0 {
		maxSize = defaultMaxPush
	}
	return func(c *serviceConfig) { c.pushDir, c.maxPush = dir, maxSize }
}

// WithoutHandOver keeps the service from giving its files' descriptors to callers
// on a Unix socket. [Client.Map] then streams.
func WithoutHandOver() ServiceOption {
	return func(c *serviceConfig) { c.noHandOver = true }
}
