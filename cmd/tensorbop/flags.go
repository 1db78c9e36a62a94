package main

import (
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/glob"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// flagNames turns the options that the library's errors name into the flags that set them.
var flagNames = strings.NewReplacer(flagsOfOptions...)

var flagsOfOptions = []string{
	"mmap.WithMaxReadSize", "--max-decoded-size",
	"store.WithMaxDecodedSize", "--max-decoded-size",
	"store.WithConcurrency", "--concurrency",
	"store.WithReadAhead", "--read-ahead",
	"store.WithMaxHeaderSize", "--max-header-size",
	"store.WithMaxShardSize", "--max-shard-size",
	"columnar.WithMaxDecodedSize", "--max-decoded-size",
	"columnar.WithMaxHeaderSize", "--max-header-size",
	"columnar.WithLastRepeat", "--keep-last",
	"store.WithMaxTensors", "--max-tensors",
	"store.WithPaddedRows", "--padded",
	"store.WithVoidDType", "--void-dtype",
	"tensorrpc.WithMaxGatherSize", "--max-message-size",
	"tensorrpc.WithMaxSize", "--max-size",
	"tensorrpc.WithMaxPushSize", "--max-push-size",
	"tensorrpc.WithPush", "--push-dir",
	"tensorrpc.WithReplace", "--replace",
	"tensorrpc.WithResume", "--resume",
	"tensorrpc.WithRetryTimeout", "--retry-timeout",
	"embedrpc.WithMaxInputs", "--embed-max-inputs",
	"embedrpc.WithMaxQueueDelay", "--embed-max-queue-delay",
	"embedrpc.WithMaxQueueSize", "--embed-max-queue-size",
	"embedrpc.WithMaxQueue", "--embed-max-queue",
	"batch.WithMaxCalls", "--max-batch-calls",
	"batch.WithMaxResponseSize", "--max-message-size",
	"future.WithAddressOwners", "--address-owners",
	"future.WithMaxPendingSize", "future.WithMaxPendingSize", // no flag, and not the one below
	"future.WithMaxPending", "--max-futures",
	"future.WithMaxRetainedSize", "--max-retained-size",
	"rpc.WithMaxCallsPerConnection", "rpc.WithMaxCallsPerConnection", // no flag, and not the one below
	"rpc.WithMaxCalls", "--max-calls",
	"rpc.WithMaxConnections", "--max-connections",
	"rpc.WithMaxMessageSize", "--max-message-size",
}

// checkSigns refuses a negative number or time, to which no flag gives a meaning.
func checkSigns(flags []*kong.Flag) error {
	for _, f := range flags {
		if value := reflect.Indirect(f.Target); value.CanInt() && value.Int() < 0 {
			return fmt.Errorf("--%s must not be negative", f.Name)
		}
	}
	return nil
}

// size is a flag's number of bytes, such as 4096, 64MiB or 2GB.
type size int64

var sizeUnits = map[string]int64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

func (s *size) UnmarshalText(text []byte) error {
	suffix := strings.TrimLeft(string(text), "0123456789")
	n, err := strconv.ParseInt(string(text[:len(text)-len(suffix)]), 10, 64)
	unit, ok := sizeUnits[strings.ToLower(strings.TrimSpace(suffix))]
	if err != nil || !ok || n*unit/unit != n {
		return fmt.Errorf("%q is not a size such as 4096, 64MiB or 2GB", text)
	}
	*s = size(n * unit)
	return nil
}

// int returns s, or the largest int where that is smaller.
func (s size) int() int { return int(min(int64(s), int64(^uint(0)>>1))) }

// fileFlags belong to every command that reads tensor files.
type fileFlags struct {
	NoMmap         bool           `group:"Reading files" help:"Read files into memory instead of mapping them."`
	VoidDType      []tensor.DType `group:"Reading files" name:"void-dtype" placeholder:"T" help:"The dtype of npy arrays saved as untyped bytes, as numpy saves bfloat16. May be repeated, once for each size of item."`
	MaxDecodedSize *size          `group:"Reading files" placeholder:"SIZE" help:"Limit the memory for what cannot be used where it lies: compressed or text input (default 16GiB), and piped input (half the memory)."`
	MaxHeaderSize  *size          `group:"Reading files" placeholder:"SIZE" help:"Limit the bytes that describe a file's tensors (default 100MiB)."`
	MaxTensors     *int           `group:"Reading files" placeholder:"N" help:"Limit the tensors in a file (default 1048576)."`
	Concurrency    *int           `group:"Reading files" placeholder:"N" help:"How many ranges of a remote source a transfer has in flight (default 32)."`
	ReadAhead      *size          `group:"Reading files" placeholder:"SIZE" help:"The memory for ranges of a remote source that arrive before their turn (default 128MiB)."`
}

// options are for opening a file.
func (f *fileFlags) options(e *env) []store.Option {
	opts := append(f.limits(), store.WithWarnings(e.warn), storeseam.WithSources[store.Option](e.ctx))
	if f.MaxDecodedSize != nil {
		opts = append(opts, store.WithMmapOptions(mmap.WithMaxReadSize(int64(*f.MaxDecodedSize))))
	}
	if f.Concurrency != nil {
		opts = append(opts, store.WithConcurrency(*f.Concurrency))
	}
	if f.ReadAhead != nil {
		opts = append(opts, store.WithReadAhead(int64(*f.ReadAhead)))
	}
	if f.NoMmap {
		opts = append(opts, store.WithMmapOptions(mmap.WithMode(mmap.ModeRead)))
	}
	for _, d := range f.VoidDType {
		opts = append(opts, store.WithVoidDType(d))
	}
	return opts
}

// limits are for writing a file too.
func (f *fileFlags) limits() (opts []store.Option) {
	if f.MaxDecodedSize != nil {
		opts = append(opts, store.WithMaxDecodedSize(int64(*f.MaxDecodedSize)))
	}
	if f.MaxHeaderSize != nil {
		opts = append(opts, store.WithMaxHeaderSize(int64(*f.MaxHeaderSize)))
	}
	if f.MaxTensors != nil {
		opts = append(opts, store.WithMaxTensors(*f.MaxTensors))
	}
	return opts
}

const defaultAlign = 64

// outputFlags belong to the commands that write a tensor file.
type outputFlags struct {
	DType tensor.DType `name:"dtype" placeholder:"T" help:"Convert the float tensors to this dtype, such as BF16, float16 or F8_E4M3. Others, and the scales of quantized weights, stay as they are."`
	Match []string     `sep:"none" placeholder:"GLOB" help:"Take only the tensors whose whole name matches. May be repeated."`
	Align size         `default:"64" placeholder:"SIZE" help:"Start each tensor of a .tbop file at a multiple of this (default 64; 4KiB suits direct I/O)."`

	MaxShardSize *size `placeholder:"SIZE" help:"The most bytes of tensors in each shard, for an output that ends in / (default 5GB)."`
}

// layout returns the options that place the tensors of the file to write.
func (f *outputFlags) layout() (opts []store.Option) {
	if f.Align != defaultAlign {
		opts = append(opts, store.WithAlign(f.Align.int()))
	}
	if f.MaxShardSize != nil {
		opts = append(opts, store.WithMaxShardSize(int64(*f.MaxShardSize)))
	}
	return opts
}

// check finds what is wrong with the flags and the output's name, before any work is done.
func (f *outputFlags) check(path string) error {
	format, err := store.FormatOf(path)
	if err != nil {
		return usageError{err}
	}
	if f.Align != defaultAlign && format != store.Tbop {
		return usagef("--align needs a .tbop to write: %s has a layout of its own", format)
	}
	if f.MaxShardSize != nil && !folder.NamesFolder(path) {
		return usagef("--max-shard-size needs a folder to write: end the output's name with /")
	}
	if f.DType != 0 && !f.DType.IsFloat() {
		floats := slices.DeleteFunc(tensor.DTypes(), func(d tensor.DType) bool { return !d.IsFloat() })
		return usagef("--dtype: converting to %v is unsupported; choose from %v", f.DType, floats)
	}
	for _, pattern := range f.Match {
		if err := glob.Check(pattern); err != nil {
			return usagef("--match: %w", err)
		}
	}
	return nil
}
