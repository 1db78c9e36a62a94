package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/internal/glob"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/tensor/columnar"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// tableFlags belong to the commands that write a table from Parquet or Arrow.
type tableFlags struct {
	KeyColumn  string `group:"Tables" placeholder:"C" help:"The Parquet or Arrow column that holds each row's key: strings, UUIDs or integers."`
	Partitions *int   `group:"Tables" placeholder:"N" help:"Write a folder of N .tbop files, split by a hash of the key."`
	KeepLast   bool   `group:"Tables" help:"Let the last row of a repeated key win, instead of failing."`
}

func (f *tableFlags) tableOptions() (opts []columnar.Option) {
	if f.Partitions != nil {
		opts = append(opts, columnar.WithPartitions(*f.Partitions))
	}
	if f.KeepLast {
		opts = append(opts, columnar.WithLastRepeat())
	}
	return append(opts, columnar.WithKeyColumn(f.KeyColumn))
}

// checkTable finds what is wrong with the flags, and with the name of a table to write.
func (f *tableFlags) checkTable(out string, partitioned bool) error {
	if f.Partitions != nil {
		if err := partition.CheckCount(*f.Partitions); err != nil {
			return usagef("--partitions: %w", err)
		}
		partitioned = true
	}
	if format, _ := store.FormatOf(out); format != store.Tbop && !partitioned {
		return usagef("%s: a table is a .tbop file, or with --partitions a folder", out)
	}
	return nil
}

// runKeyed is convert with any of the flags of a table.
func (c *convertCommand) runKeyed(e *env) error {
	if c.KeyColumn == "" {
		return usagef("--partitions and --keep-last need --key-column")
	}
	if err := c.checkTable(c.Out, false); err != nil {
		return err
	}
	if err := c.check("table.tbop"); err != nil { // which each partition is
		return err
	}
	data, err := c.openColumns(e, c.In)
	if errors.Is(err, columnar.ErrNotColumnar) {
		return fmt.Errorf("%w, which --key-column is for; give other files keys with --keys", err)
	} else if err != nil {
		return err
	}
	return c.convertColumns(e, data)
}

func (c *convertCommand) convertColumns(e *env, data *columnar.Dataset) error {
	if c.Keys != "" || c.Padded || c.KeyKind != store.StringKeys {
		return usagef("--keys, --key-kind and --padded are not for Parquet or Arrow data: name its keys with --key-column")
	}
	opts := append(c.tableOptions(), columnar.WithDType(c.DType), columnar.WithWriteOptions(slices.Concat(c.limits(), c.layout())...),
		columnar.WithProgress(e.progress("converting")), columnar.WithWarnings(e.warn))
	columns := data.Columns()
	for _, pattern := range c.Match {
		if !slices.ContainsFunc(columns, func(c columnar.Column) bool { return glob.Match(pattern, c.Name) }) {
			return fmt.Errorf("%s: no column matches %q", data.Name(), pattern)
		}
	}
	if len(c.Match) > 0 {
		opts = append(opts, columnar.WithFilter(func(name string) bool {
			return slices.ContainsFunc(c.Match, func(pattern string) bool { return glob.Match(pattern, name) })
		}))
	}
	if format, _ := store.FormatOf(c.Out); c.KeyColumn == "" && format == store.Tbop {
		e.warn(c.Out + ": its rows will have only numbers: to look them up by key, give --key-column")
	}
	return columnar.Convert(e.graceful(), c.Out, data, opts...)
}
