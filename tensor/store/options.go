package store

import (
	"maps"
	"math"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
)

// An Option adjusts opening, scanning, writing or converting. Every call takes
// [WithWarnings] and the limits, in which 0 means no limit. Any other option says
// what it is for, and given to another call is an error that matches
// errors.ErrUnsupported.
type Option func(*config)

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

// WithChecks sets when the checksums of a file being opened are checked.
func WithChecks(when Checks) Option {
	return only(opening, "WithChecks", func(c *config) {
		if c.checks = when; when > CheckNever {
			c.refuse("WithChecks(%d): want CheckOnTouch, CheckOnOpen or CheckNever", when)
		}
	})
}

// WithMmapOptions passes options to [mmap.Open] when opening, to force plain reads, say.
func WithMmapOptions(opts ...mmap.Option) Option {
	return only(opening, "WithMmapOptions", func(c *config) { c.mapping = append(c.mapping, opts...) })
}

// WithAdvice tells the system how a file being opened will be read. [mmap.Random]
// suits lookups in a file larger than memory.
func WithAdvice(advice mmap.Advice) Option {
	return only(opening, "WithAdvice", func(c *config) { c.advice = advice })
}

// WithSiblings names the files that the caller opens along with this one. If they
// include the rest of its model, opening one shard gives no warning.
func WithSiblings(paths ...string) Option {
	return only(opening, "WithSiblings", func(c *config) { c.siblings = append(c.siblings, paths...) })
}

// WithVoidDType names the dtype of the npy arrays, in a file being opened, that
// are stored as untyped items of its size. That is how numpy saves bfloat16 and
// the 8-bit floats. Give it once for each size that the file has.
func WithVoidDType(d tensor.DType) Option {
	return only(opening, "WithVoidDType", func(c *config) {
		elements, size := d.Block()
		if elements != 1 {
			c.refuse("WithVoidDType(%v): an npy item is one element of whole bytes", d)
		}
		for _, other := range c.read.VoidDTypes {
			if _, otherSize := other.Block(); other != d && otherSize == size {
				c.refuse("WithVoidDType names both %v and %v for %d-byte items", other, d, size)
			}
		}
		c.read.VoidDTypes = append(c.read.VoidDTypes, d)
	})
}

// WithMaxHeaderSize limits the bytes that describe the tensors of a file being
// read or written, and those of a line of embedding text. The default is 100 MiB.
func WithMaxHeaderSize(bytes int64) Option {
	return func(c *config) { c.read.MaxHeader = c.limit("WithMaxHeaderSize", bytes) }
}

// WithMaxTensors limits the tensors in a file being read or written. The default
// is 1,048,576.
func WithMaxTensors(n int) Option {
	return func(c *config) { c.read.MaxTensors = int(min(c.limit("WithMaxTensors", int64(n)), math.MaxInt)) }
}

// WithMaxDecodedSize limits the memory that opening takes for tensors that
// cannot be used where they lie: compressed, text, big-endian or column-major
// ones. The default is 16 GiB. The machine's memory is a limit in any case.
func WithMaxDecodedSize(bytes int64) Option {
	return func(c *config) { c.read.MaxDecoded = c.limit("WithMaxDecodedSize", bytes) }
}

// WithMaxRecordSize limits the bytes of one record that a [Scanner] holds in
// memory. The default is 256 MiB. Reading a record in pieces has no limit.
func WithMaxRecordSize(bytes int64) Option {
	return func(c *config) { c.maxRecord = c.limit("WithMaxRecordSize", bytes) }
}

// WithWarnings has warn called for whatever opening, writing or converting
// leaves out or leaves as it is: an npz member that is no tensor, say.
func WithWarnings(warn func(text string)) Option { return func(c *config) { c.warn = warn } }

// WithMetadata adds to the metadata of a .tbop or safetensors file being written
// or converted to.
func WithMetadata(metadata map[string]string) Option {
	return only(writing|converting|tabling, "WithMetadata", func(c *config) {
		if c.metadata == nil {
			c.metadata = map[string]string{}
		}
		maps.Copy(c.metadata, metadata)
	})
}

// WithAlign sets the multiple at which each tensor starts in a .tbop file being
// written or converted to: a power of two from 64, the default, to 2 MiB. Direct
// I/O wants 4096.
func WithAlign(bytes int) Option {
	return only(writing|converting|tabling, "WithAlign", func(c *config) { c.align, c.alignSet = bytes, true })
}

// WithLastRepeat makes a table from [CreateTable] keep the last row of a repeated key,
// which is otherwise an error.
func WithLastRepeat() Option {
	return only(tabling, "WithLastRepeat", func(c *config) { c.lastRepeat = true })
}

// WithDType makes [Convert] write the float tensors as d, and the others as they are.
func WithDType(d tensor.DType) Option {
	return only(converting, "WithDType", func(c *config) { c.dtype = d })
}

// WithFilter makes [Convert] write only the tensors for which keep is true.
func WithFilter(keep func(name string) bool) Option {
	return only(converting, "WithFilter", func(c *config) { c.filter = keep })
}

// WithKeyFile makes [Convert] key the rows of each tensor that it writes by a key
// file, in place of any keys that they have. The file is text with a key on each
// line, a vocabulary in JSON (a token-to-id object or a tokenizer.json), or an npy
// array of integers or strings. Its content tells which.
func WithKeyFile(path string, kind KeyKind) Option {
	return only(converting, "WithKeyFile", func(c *config) {
		if path == "" || kind == NoKeys {
			c.refuse("WithKeyFile(%q, %v): %w: a key file needs a path and a kind of key", path, kind, ErrKey)
		}
		c.keyFile, c.keyKind = path, kind
	})
}

// WithPaddedRows lets the file of [WithKeyFile] have fewer keys than a tensor has
// rows, and leaves the last rows without keys. Embedding tables are often padded so.
func WithPaddedRows() Option {
	return only(converting, "WithPaddedRows", func(c *config) { c.padded = true })
}

// WithProgress makes [Convert] report how many of the source's bytes it has written.
func WithProgress(report func(done, total int64)) Option {
	return only(converting, "WithProgress", func(c *config) { c.progress = report })
}
