package main

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type lsCommand struct {
	sourceArg
	JSON   bool `name:"json" help:"Print one JSON object, with the metadata in full."`
	SHA256 bool `name:"sha256" help:"Read every tensor, and give the SHA-256 of its little-endian, row-major bytes."`
}

// catalogue is what ls prints.
type catalogue struct {
	Metadata map[string]string `json:"metadata"`
	Tensors  []listedTensor    `json:"tensors"`
	Records  *listedRecords    `json:"records,omitempty"`
	Version  string            `json:"version,omitempty"`
}

type listedTensor struct {
	Name     string        `json:"name"`
	DType    tensor.DType  `json:"dtype"`
	Shape    []int64       `json:"shape"`
	Bytes    int64         `json:"bytes"`
	SHA256   string        `json:"sha256,omitempty"`
	Keys     store.KeyKind `json:"keys,omitempty"`
	KeyGroup int           `json:"key_group,omitempty"`
	Nulls    bool          `json:"nulls,omitempty"`
}

type listedRecords struct {
	Type  string `json:"type"`
	Count int64  `json:"count"`
}

func (c *lsCommand) Run(e *env) error {
	err := c.listTensors(e)
	if columns, ok := errors.AsType[columnsError](err); ok {
		return c.listColumns(e, columns.Dataset)
	}
	return err
}

func (c *lsCommand) listTensors(e *env) error {
	return c.use(e, func(ctx context.Context, src source) error {
		listing, sums, err := c.read(ctx, e, src)
		if err != nil {
			return err
		}
		all := catalogue{Metadata: listing.Metadata, Version: listing.Version, Tensors: make([]listedTensor, len(listing.Tensors))}
		for i, t := range listing.Tensors {
			all.Tensors[i] = listedTensor{t.Name, t.DType, append([]int64{}, t.Shape...), t.Size(), sums[i], t.Keys, t.KeyGroup, t.Nulls}
		}
		if src.file != nil {
			if records, err := src.file.Records(); err == nil {
				all.Records = &listedRecords{records.Type(), records.Len()}
			}
		}
		if !c.JSON {
			return all.print(e.stdout, summary(listing.Tensors))
		}
		out := json.NewEncoder(e.stdout)
		out.SetEscapeHTML(false)
		return out.Encode(all)
	})
}

// A version may take a pass over all the tensors, which a plain ls does not wait for.
const (
	versionWait    = 2 * time.Second // for a server that is still reading its files
	maxVersionRead = 64 << 20        // bytes of a file that stores no version
)

// listWithVersion lists the source, and gives its version if that is at hand.
func listWithVersion(ctx context.Context, src source) (*tensorrpc.Listing, error) {
	wait := versionWait
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/2) // the listing matters more
	}
	soon, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	var version string
	if f := src.file; f == nil || f.Format() == store.Tbop || !src.remote && totalSize(f.Tensors()) <= maxVersionRead {
		version, _ = src.Version(soon) // List reports a source that fails
	}
	l, err := src.List(ctx)
	if err == nil && version != "" {
		if again, _ := src.Version(soon); again != version { // the server has reloaded meanwhile
			version = ""
		}
	}
	return &tensorrpc.Listing{Tensors: l.Tensors, Metadata: l.Metadata, Version: version}, err
}

// read returns the listing and a checksum for each tensor, which is empty unless asked for.
func (c *lsCommand) read(ctx context.Context, e *env, src source) (*tensorrpc.Listing, []string, error) {
	if !c.SHA256 {
		listing, err := listWithVersion(ctx, src)
		return listing, make([]string, len(listing.Tensors)), err
	}
	stream, err := src.stream(ctx, tensorrpc.WithProgress(e.progress("reading")))
	if err != nil {
		return nil, nil, err
	}
	listing := stream.Listing()
	var sums []string
	hash := sha256.New()
	finishBefore := func(tensor int) { // those without bytes have no shard
		for len(sums) < tensor {
			sums = append(sums, hex.EncodeToString(hash.Sum(nil)))
			hash.Reset()
		}
	}
	for shard, err := range stream.All() {
		if err != nil {
			return nil, nil, err
		}
		finishBefore(shard.Tensor)
		vm.Prefault(shard.Data)
		hash.Write(shard.Data)
	}
	finishBefore(len(listing.Tensors))
	if src.file != nil && (!src.remote || src.file.Format() == store.Tbop) { // its stream has no version, which may take a second pass
		listing.Version, err = src.Version(ctx)
	}
	return listing, sums, err
}

func (c *catalogue) print(out io.Writer, total string) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, t := range c.Tensors {
		fmt.Fprintf(w, "%s\t%v\t%v\t%s", printable(t.Name), t.DType, tensor.Shape(t.Shape), byteSize(t.Bytes))
		if t.SHA256 != "" {
			fmt.Fprintf(w, "\t%s", t.SHA256)
		}
		if t.Keys != store.NoKeys {
			fmt.Fprintf(w, "\t%v keys", t.Keys)
		}
		if t.KeyGroup != 0 {
			fmt.Fprint(w, ", shared")
		}
		if t.Nulls {
			fmt.Fprint(w, "\thas nulls")
		}
		fmt.Fprintln(w)
	}
	if c.Records != nil {
		total = fmt.Sprintf("%d records of type %s", c.Records.Count, printable(c.Records.Type))
	}
	fmt.Fprintln(w, total)
	for _, key := range slices.Sorted(maps.Keys(c.Metadata)) {
		fmt.Fprintf(w, "%s: %s\n", printable(key), printable(shorten(c.Metadata[key])))
	}
	if c.Version != "" {
		fmt.Fprintln(w, "version", printable(c.Version))
	}
	return w.Flush()
}

// printable quotes text that could break a line or command a terminal.
func printable(text string) string {
	if text == "" || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) || r == '\uFFFD' }) {
		return strconv.Quote(text)
	}
	return text
}

// shorten cuts a value such as a whole vocabulary down to part of a line.
func shorten(text string) string {
	if start := fmt.Sprintf("%.80s", text); start != text {
		return fmt.Sprintf("%s… (%s)", start, byteSize(int64(len(text))))
	}
	return text
}

func summary(tensors []store.Info) string {
	return count(len(tensors), "tensor") + ", " + byteSize(totalSize(tensors))
}

func totalSize(tensors []store.Info) int64 { return (&tensorrpc.Listing{Tensors: tensors}).Size() }
