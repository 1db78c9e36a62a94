package main

import (
	"fmt"

	"github.com/tensorbop/tensorbop/tensor/columnar"
)

type updateCommand struct {
	Table   string   `arg:"" help:"The table: a .tbop file, a folder of partitions, or the URL of either."`
	Changes string   `arg:"" optional:"" help:"Parquet or Arrow data. Each row replaces the row with its key, or is added."`
	Output  string   `short:"o" required:"" placeholder:"OUT" help:"The table to write, which may be TABLE. It has TABLE's partitions, unless --partitions is given."`
	Delete  []string `sep:"none" placeholder:"FILE" help:"Delete the rows whose keys are the lines of this file. May be repeated."`
	tableFlags
	fileFlags
}

func (*updateCommand) Help() string {
	return "The table keeps its columns and their types. Where CHANGES lacks a column, a replaced row keeps its value and an added row is null. " +
		"Rows keep their places where they can, so that the update is a small patch."
}

func (c *updateCommand) Run(e *env) error {
	switch {
	case isServer(c.Table) || isServer(c.Changes):
		return usagef("update reads files: to fetch a table from a server, use pull")
	case c.Changes != "" && c.KeyColumn == "":
		return usagef("name the column of keys in %s with --key-column", c.Changes)
	case c.Changes == "" && len(c.Delete) == 0 && c.Partitions == nil:
		return usagef("give CHANGES, --delete or --partitions")
	}
	table, err := c.open(e, c.Table)
	if err != nil {
		return err
	}
	defer table.Close()
	if _, isPartition := table.Partition(); !isPartition { // Update explains why one partition will not do
		if err := c.checkTable(c.Output, table.Partitions() != nil); err != nil {
			return err
		}
	}
	var changes *columnar.Dataset
	if c.Changes != "" {
		if changes, err = c.openColumns(e, c.Changes); err != nil {
			return err
		}
	}
	opts := append(c.tableOptions(), columnar.WithWriteOptions(c.limits()...), columnar.WithProgress(e.progress("updating")), columnar.WithWarnings(e.warn))
	for _, file := range c.Delete {
		opts = append(opts, columnar.WithDeleteFile(stdinAsPath(file)))
	}
	s, err := columnar.Update(e.graceful(), c.Output, table, changes, opts...)
	if err != nil {
		return err
	}
	e.display.clearBar()
	_, err = fmt.Fprintf(e.stdout, "%s: %s (%d replaced, %d added, %d deleted)\n", c.Output, count(s.Rows, "row"), s.Replaced, s.Added, s.Deleted)
	return err
}
