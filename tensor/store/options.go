package store

import (
	"fmt"
	"maps"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// An Option adjusts opening, writing or converting. Each says which, and the
// others ignore it, so one list can be passed to all.
type Option func(*config)

type config struct {
	read      format.Options
	mapping   []mmap.Option
	advice    mmap.Advice
	checks    Checks
	warn      func(string)
	maxRecord int64

	metadata map[string]string
	align    int

	dtype    tensor.DType
	filter   func(name string) bool
	keyFile  string
	keyKind  KeyKind
	progress func(done, total int64)
}

func newConfig(opts []Option) *config {
	c := &config{
		read:      format.Options{MaxHeader: 100 << 20, MaxTensors: 1 << 20, MaxDecoded: 16 << 30},
		maxRecord: 256 << 20,
		align:     64,
	}
	for _, opt := range opts {
		opt(c)
	}
	return c
}

func (c *config) warnf(file, text string, args ...any) {
	if c.warn != nil {
		c.warn(file + ": " + fmt.Sprintf(text, args...))
	}
}

// Checks says when the checksums of a .tbop file's data are checked. Its header
// and index are always checked on opening. It also governs the CRCs of an npz
// file's stored members, each of which is one block. Other formats have no checksums.
type Checks uint8

const (
	// CheckOnTouch checks each 4 KiB block the first time that it is needed.
	// It is the default.
	CheckOnTouch Checks = iota
	// CheckOnOpen reads and checks the whole file before Open returns.
	CheckOnOpen
	// CheckNever leaves checking to [File.Verify].
	CheckNever
)

// WithChecks sets when an opened file's checksums are checked.
func WithChecks(when Checks) Option { return func(c *config) { c.checks = when } }

// WithMmapOptions passes options to [mmap.Open] when opening, to force plain reads, say.
func WithMmapOptions(opts ...mmap.Option) Option {
	return func(c *config) { c.mapping = append(c.mapping, opts...) }
}

// WithAdvice tells the system how an opened file will be read. [mmap.Random]
// suits lookups in a file larger than memory.
func WithAdvice(advice mmap.Advice) Option { return func(c *config) { c.advice = advice } }

// WithVoidDType names the dtype of the npy arrays, in a file being opened, that
// are stored as untyped bytes. That is how numpy saves bfloat16.
func WithVoidDType(d tensor.DType) Option { return func(c *config) { c.read.VoidDType = d } }

// WithMaxHeaderSize limits the bytes that describe the tensors of a file being
// opened or written. The default is 100 MiB.
func WithMaxHeaderSize(bytes int64) Option {
	return func(c *config) { c.read.MaxHeader = max(bytes, 0) }
}

// WithMaxTensors limits the tensors in a file being opened or written. The
// default is 1,048,576.
func WithMaxTensors(n int) Option { return func(c *config) { c.read.MaxTensors = max(n, 0) } }

// WithMaxDecodedSize limits the memory that opening takes for tensors that
// cannot be used where they lie: compressed, text, big-endian or column-major
// ones. The default is 16 GiB.
func WithMaxDecodedSize(bytes int64) Option {
	return func(c *config) { c.read.MaxDecoded = max(bytes, 0) }
}

// WithMaxRecordSize limits the bytes of one record that a [Scanner] holds in
// memory. The default is 256 MiB. Reading a record in pieces has no limit.
func WithMaxRecordSize(bytes int64) Option { return func(c *config) { c.maxRecord = max(bytes, 0) } }

// WithWarnings has warn called for whatever opening, writing or converting
// leaves out or leaves as it is: an npz member that is no tensor, say.
func WithWarnings(warn func(text string)) Option { return func(c *config) { c.warn = warn } }

// WithMetadata adds to the metadata of a file being written.
func WithMetadata(metadata map[string]string) Option {
	return func(c *config) {
		if c.metadata == nil {
			c.metadata = map[string]string{}
		}
		maps.Copy(c.metadata, metadata)
	}
}

// WithAlign sets the multiple at which each tensor starts in a .tbop file being
// written: a power of two from 64, the default, to 2 MiB. Direct I/O wants 4096.
func WithAlign(bytes int) Option { return func(c *config) { c.align = bytes } }

// WithDType makes [Convert] write the float tensors as d, and the others as they are.
func WithDType(d tensor.DType) Option { return func(c *config) { c.dtype = d } }

// WithFilter makes [Convert] write only the tensors for which keep is true.
func WithFilter(keep func(name string) bool) Option { return func(c *config) { c.filter = keep } }

// WithKeyFile makes [Convert] key the rows of each tensor that it writes by the
// lines of a text file, in place of any keys that they have.
func WithKeyFile(path string, kind KeyKind) Option {
	return func(c *config) { c.keyFile, c.keyKind = path, kind }
}

// WithProgress makes [Convert] report how many of the source's bytes it has written.
func WithProgress(report func(done, total int64)) Option {
	return func(c *config) { c.progress = report }
}
