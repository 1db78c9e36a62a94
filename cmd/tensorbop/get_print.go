package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/tensorbop/tensorbop/internal/catalog"
)

// A printedColumn is the rows of one tensor, in a form that can be spelled.
type printedColumn struct {
	catalog.Column
	rowSize, width int
	spell          speller
}

func (c *getCommand) print(e *env, labels []string, found catalog.Found) (err error) {
	columns := make([]printedColumn, len(found.Columns))
	for i := range columns {
		p := &columns[i]
		p.Column = found.Columns[i]
		if p.Data, p.width, p.spell, err = spellable(p.DType, p.Data, c.JSON); err != nil {
			return fmt.Errorf("tensor %q: %w", p.Name, err)
		}
		p.rowSize = len(p.Data) / len(labels)
	}
	named := len(columns) > 1 || !slices.Contains(c.Columns, columns[0].Name)
	out := bufio.NewWriter(e.stdout) // Flush reports any error
	lead := "["
	for row, label := range labels {
		switch missing := holds(found.Missing, row); {
		case c.JSON && missing:
			fmt.Fprint(out, lead, "null")
		case c.JSON:
			fmt.Fprint(out, lead)
			printJSONRow(out, columns, row, named)
		case missing:
			fmt.Fprintf(out, "%s: no such key\n", printable(label))
		default:
			fmt.Fprintf(out, "%s:", printable(label))
			printRow(out, columns, row, named)
		}
		lead = ",\n "
	}
	if c.JSON {
		fmt.Fprintln(out, "]")
	}
	return out.Flush()
}

func holds(positions []uint32, row int) bool {
	_, found := slices.BinarySearch(positions, uint32(row))
	return found
}

func printRow(out *bufio.Writer, columns []printedColumn, row int, named bool) {
	for i := range columns {
		if p := &columns[i]; named {
			fmt.Fprintf(out, " %s=", printable(p.Name))
			p.print(out, row, "", ',', "")
		} else {
			fmt.Fprint(out, " ")
			p.print(out, row, "", ' ', "")
		}
	}
	fmt.Fprintln(out)
}

func printJSONRow(out *bufio.Writer, columns []printedColumn, row int, named bool) {
	if !named {
		columns[0].print(out, row, "[", ',', "]")
		return
	}
	lead := "{"
	for i := range columns {
		name, _ := json.Marshal(columns[i].Name) // a string always encodes
		fmt.Fprintf(out, "%s%s:", lead, name)
		columns[i].print(out, row, "[", ',', "]")
		lead = ","
	}
	fmt.Fprint(out, "}")
}

// print prints "null", or else a row's numbers between before and after.
func (p *printedColumn) print(out *bufio.Writer, row int, before string, separator byte, after string) {
	if holds(p.Nulls, row) {
		fmt.Fprint(out, "null")
		return
	}
	fmt.Fprint(out, before)
	for at := 0; at < p.rowSize; at += p.width {
		text := out.AvailableBuffer()
		if at > 0 {
			text = append(text, separator)
		}
		_, _ = out.Write(p.spell(text, p.Data[row*p.rowSize+at:][:p.width]))
	}
	fmt.Fprint(out, after)
}
