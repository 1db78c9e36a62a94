package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// maxPrinted bounds what get takes from a file at once, as a server bounds a Gather.
const maxPrinted = 1_000_000_000

type getCommand struct {
	sourceArg
	Tensor  string   `arg:"" help:"The tensor's name, or '*' for every column of a table."`
	Columns []string `arg:"" optional:"" help:"More columns of the same table."`
	Rows    []string `xor:"which" placeholder:"N" help:"The rows' numbers, from 0, as in 0,5,9."`
	Keys    []string `xor:"which" placeholder:"KEY" help:"The rows' keys. Write a comma in a key as \\,."`
	JSON    bool     `name:"json" help:"Print an array with an array of numbers for each row, or an object of them for several columns, and null for a missing key or a null."`
}

func (*getCommand) Help() string {
	return "Prints a line for each row: its number or key, a colon, and its values in row-major order. " +
		"With several columns, each is printed as its name, = and its values. " +
		"A server's URL may be followed by those of other servers, which are replicas or hold other partitions."
}

func (c *getCommand) Run(e *env) error {
	c.Columns = slices.Insert(c.Columns, 0, c.Tensor)
	for isServer(c.Source) && len(c.Columns) > 0 && isServer(c.Columns[0]) {
		c.otherServers, c.Columns = append(c.otherServers, c.Columns[0]), c.Columns[1:]
	}
	query, labels := catalog.LookupQuery{Columns: c.Columns, Keys: c.Keys, MaxSize: maxPrinted}, slices.Concat(c.Rows, c.Keys)
	if len(labels) == 0 {
		return usagef("name the rows with --rows or --keys")
	}
	for _, text := range c.Rows {
		row, err := strconv.ParseUint(text, 10, 63)
		if err != nil {
			return usagef("--rows: %q is not a row's number, which counts from 0", text)
		}
		query.Rows = append(query.Rows, int64(row))
	}
	return c.use(e, func(ctx context.Context, src source) error {
		found, err := lookUp(ctx, src.Catalog, query, len(c.otherServers) > 0)
		switch size, tooLarge := errors.AsType[catalog.SizeError](err); {
		case tooLarge:
			return fmt.Errorf("each of those rows holds %s, and at most %s are printed: ask for fewer", byteSize(size.RowSize), byteSize(maxPrinted))
		case errors.Is(err, store.ErrNoTensor) && src.file != nil:
			return fmt.Errorf("%s: %w%s", src.file.Name(), err, nameHint(src.file.Tensors()))
		case err != nil:
			return err
		}
		return c.print(e, labels, found)
	})
}

// lookUp asks for one tensor by Gather, which a server of any release has, unless a
// row is null. With several servers it first tries a Lookup, which outruns a slow one.
func lookUp(ctx context.Context, src catalog.Catalog, q catalog.LookupQuery, several bool) (catalog.Found, error) {
	tables, hasTables := src.(catalog.Tables)
	if several && hasTables && len(q.Columns) == 1 {
		found, err := tables.Lookup(ctx, q, arena.New())
		if names, ok := expandName(q.Columns[0]); ok && errors.Is(err, store.ErrNoTensor) {
			q.Columns = names
		} else if !errors.Is(err, rpc.ErrNoMethod) {
			return found, err
		}
	}
	if len(q.Columns) == 1 {
		name := q.Columns[0]
		rows, err := src.Gather(ctx, catalog.Query{Tensor: name, Rows: q.Rows, Keys: q.Keys, MaxSize: q.MaxSize}, arena.New())
		if names, ok := expandName(name); ok && errors.Is(err, store.ErrNoTensor) {
			q.Columns = names
		} else if !errors.Is(err, store.ErrNull) {
			return catalog.Found{Columns: []catalog.Column{{Name: name, DType: rows.DType, Data: rows.Data}}, Missing: rows.Missing}, err
		}
	}
	if !hasTables {
		return catalog.Found{}, fmt.Errorf("%w: this source looks up one tensor at a time", errors.ErrUnsupported)
	}
	return tables.Lookup(ctx, q, arena.New())
}

// expandName returns the columns that a name may stand for, if no tensor has it: those
// between its commas, or for "*" none, which means all.
func expandName(name string) (columns []string, ok bool) {
	if name == "*" {
		return nil, true
	}
	return strings.Split(name, ","), strings.Contains(name, ",")
}

// joinNegativeKeys turns "--keys -5" into "--keys=-5", lest -5 be taken for a flag.
func joinNegativeKeys(args []string) []string {
	for i := 1; i < len(args); i++ {
		if arg := args[i]; args[i-1] == "--keys" && len(arg) > 1 && arg[0] == '-' && '0' <= arg[1] && arg[1] <= '9' {
			args = slices.Concat(args[:i-1], []string{"--keys=" + arg}, args[i+1:])
		}
	}
	return args
}

// nameHint helps with a wrong name, above all where the format stores none.
func nameHint(tensors []store.Info) string {
	if len(tensors) == 1 {
		return fmt.Sprintf("; its one tensor is %q", tensors[0].Name)
	}
	return `; "tensorbop ls" lists them`
}
