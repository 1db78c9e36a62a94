package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// maxPrinted bounds what get takes from a file at once, as a server bounds a Gather.
const maxPrinted = 1_000_000_000

type getCommand struct {
	sourceArg
	Tensor string   `arg:"" help:"The tensor's name."`
	Rows   []string `xor:"which" placeholder:"N" help:"The rows' numbers, from 0, as in 0,5,9."`
	Keys   []string `xor:"which" placeholder:"KEY" help:"The rows' keys. Write a comma in a key as \\,."`
	JSON   bool     `name:"json" help:"Print an array with one array of numbers a row, and null for a missing key."`
}

func (*getCommand) Help() string {
	return "Prints a line for each row: its number or key, a colon, and its values in row-major order."
}

func (c *getCommand) Run(e *env) error {
	query, labels := catalog.Query{Tensor: c.Tensor, Keys: c.Keys, MaxSize: maxPrinted}, slices.Concat(c.Rows, c.Keys)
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
		rows, err := src.Gather(ctx, query, arena.New())
		switch size, tooLarge := errors.AsType[catalog.SizeError](err); {
		case tooLarge:
			return fmt.Errorf("each of those rows holds %s, and at most %s are printed: ask for fewer", byteSize(size.RowSize), byteSize(maxPrinted))
		case errors.Is(err, store.ErrNoTensor) && src.file != nil:
			return fmt.Errorf("%s: %w%s", src.file.Name(), err, nameHint(src.file.Tensors()))
		case err != nil:
			return err
		}
		return c.print(e, labels, rows)
	})
}

// nameHint helps with a wrong name, above all where the format stores none.
func nameHint(tensors []store.Info) string {
	if len(tensors) == 1 {
		return fmt.Sprintf("; its one tensor is %q", tensors[0].Name)
	}
	return `; "tensorbop ls" lists them`
}

func (c *getCommand) print(e *env, labels []string, rows catalog.Rows) error {
	data, width, spell, err := spellable(rows.DType, rows.Data, c.JSON)
	if err != nil {
		return fmt.Errorf("tensor %q: %w", c.Tensor, err)
	}
	out := bufio.NewWriter(e.stdout)
	rowSize := len(data) / len(labels)
	numbers := func(row int, separator byte) {
		for at := 0; at < rowSize; at += width {
			text := out.AvailableBuffer()
			if at > 0 {
				text = append(text, separator)
			}
			_, _ = out.Write(spell(text, data[row*rowSize+at:][:width])) // Flush reports it
		}
	}
	lead := "["
	for i, label := range labels {
		_, missing := slices.BinarySearch(rows.Missing, uint32(i))
		switch {
		case c.JSON && missing:
			fmt.Fprint(out, lead, "null")
		case c.JSON:
			fmt.Fprint(out, lead, "[")
			numbers(i, ',')
			fmt.Fprint(out, "]")
		case missing:
			fmt.Fprintf(out, "%s: no such key\n", printable(label))
		default:
			fmt.Fprintf(out, "%s: ", printable(label))
			numbers(i, ' ')
			fmt.Fprintln(out)
		}
		lead = ",\n "
	}
	if c.JSON {
		fmt.Fprintln(out, "]")
	}
	return out.Flush()
}
