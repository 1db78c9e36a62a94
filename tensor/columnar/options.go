package columnar

import (
	"errors"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// An Option adjusts [Open], [Convert] or [Update]. One that does not apply to a call is
// an error that matches errors.ErrUnsupported.
type Option func(*config)

type task uint8

const (
	opening task = 1 << iota
	converting
	updating
)

var taskNames = map[task]string{opening: "Open", converting: "Convert", updating: "Update"}

type config struct {
	task task
	err  error // of the options that are refused

	limits   column.Limits
	warn     func(string)
	progress func(done, total int64)

	key        string
	partitions int
	lastRepeat bool
	filter     func(name string) bool
	dtype      tensor.DType
	write      []store.Option

	deletes     []string
	deleteFiles []string
}

func newConfig(t task, opts []Option) (*config, error) {
	c := &config{task: t, limits: column.Limits{Header: 100 << 20, Decoded: 4 << 30}}
	for _, opt := range opts {
		opt(c)
	}
	return c, c.err
}

func only(tasks task, name string, set func(*config) error) Option {
	return func(c *config) {
		err := fmt.Errorf("it does not apply to %s: %w", taskNames[c.task], errors.ErrUnsupported)
		if c.task&tasks != 0 {
			err = set(c)
		}
		if err != nil && c.err == nil {
			c.err = fmt.Errorf("columnar: %s: %w", name, err)
		}
	}
}

func (c *config) warnf(file, text string, args ...any) {
	if c.warn != nil {
		c.warn(file + ": " + fmt.Sprintf(text, args...))
	}
}

func (c *config) report(done, total int64) {
	if c.progress != nil {
		c.progress(done, total)
	}
}

func setLimit(limit *int64, size int64) error {
	if size < 0 {
		return errors.New("a limit cannot be negative")
	}
	if *limit = size; size == 0 {
		*limit = math.MaxInt64
	}
	return nil
}

// WithMaxHeaderSize limits a file's footer, and the metadata of an Arrow message, for
// [Open]. The default is 100 MiB, and 0 means no limit.
func WithMaxHeaderSize(size int64) Option {
	return only(opening, "WithMaxHeaderSize", func(c *config) error { return setLimit(&c.limits.Header, size) })
}

// WithMaxDecodedSize limits the memory for reading a file: a page and a dictionary of
// each Parquet column that is read, or one Arrow record batch. Give it to [Open]. The
// default is 4 GiB, and 0 means no limit. A 32-bit CPU allows 1 GiB at most.
func WithMaxDecodedSize(size int64) Option {
	return only(opening, "WithMaxDecodedSize", func(c *config) error { return setLimit(&c.limits.Decoded, size) })
}

// WithWarnings reports what a call leaves out or changes. warn runs on the caller's goroutine.
func WithWarnings(warn func(string)) Option { return func(c *config) { c.warn = warn } }

// WithProgress has [Convert] or [Update] report how many bytes of rows it has handled.
func WithProgress(report func(done, total int64)) Option {
	return only(converting|updating, "WithProgress", func(c *config) error { c.progress = report; return nil })
}

// WithKeyColumn names the column that holds each row's key, for [Convert] or [Update].
// It holds strings, UUIDs or integers, and no null.
func WithKeyColumn(name string) Option {
	return only(converting|updating, "WithKeyColumn", func(c *config) error { c.key = name; return nil })
}

// WithPartitions has [Convert] or [Update] write a folder of count partitions. Without
// it Convert writes one file, and Update keeps the table's partitions.
func WithPartitions(count int) Option {
	return only(converting|updating, "WithPartitions", func(c *config) error {
		c.partitions = count
		return partition.CheckCount(count)
	})
}

// WithLastRepeat lets the last row of a repeated key win, in [Convert]'s input or
// [Update]'s changes. The files of a folder are read in the order of their paths.
func WithLastRepeat() Option {
	return only(converting|updating, "WithLastRepeat", func(c *config) error { c.lastRepeat = true; return nil })
}

// WithFilter has [Convert] take only the columns for which keep returns true. The key
// column need not be among them.
func WithFilter(keep func(name string) bool) Option {
	return only(converting, "WithFilter", func(c *config) error { c.filter = keep; return nil })
}

// WithDType has [Convert] store the float columns in another float dtype. Integers,
// booleans and times stay as they are, and so does every column for the dtype 0.
func WithDType(d tensor.DType) Option {
	return only(converting, "WithDType", func(c *config) error {
		if c.dtype = d; d != 0 && !d.IsFloat() {
			return fmt.Errorf("converting to %v: %w", d, errors.ErrUnsupported)
		}
		return nil
	})
}

// WithWriteOptions passes options such as store.WithAlign and store.WithMetadata to the
// writer of [Convert] or [Update].
func WithWriteOptions(opts ...store.Option) Option {
	return only(converting|updating, "WithWriteOptions", func(c *config) error { c.write = append(c.write, opts...); return nil })
}

// WithDeletes has [Update] delete the rows with these keys. Integers and UUIDs are
// given as text. It may be repeated.
func WithDeletes(keys ...string) Option {
	return only(updating, "WithDeletes", func(c *config) error { c.deletes = append(c.deletes, keys...); return nil })
}

// WithDeleteFile has [Update] delete the rows whose keys are the lines of a text file,
// at a path or a URL. It may be repeated.
func WithDeleteFile(source string) Option {
	return only(updating, "WithDeleteFile", func(c *config) error { c.deleteFiles = append(c.deleteFiles, source); return nil })
}
