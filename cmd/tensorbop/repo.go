package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/tensor/repo"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// repoArg is the repository that a command works on.
type repoArg struct {
	Repo string `arg:"" help:"The repository: a folder, or s3://bucket/prefix/."`
}

func (a repoArg) openRepo(e *env) (*repo.Repository, error) {
	if isServer(a.Repo) && !strings.HasPrefix(a.Repo, "file+") {
		return nil, usagef("%s is a server: a repository is a folder, or s3://bucket/prefix/", folder.Redact(a.Repo))
	}
	return repo.Open(e.graceful(), a.Repo)
}

// isRepository reports whether err is that of opening a repository as a file.
func isRepository(err error) bool {
	kind, ok := errors.AsType[*folder.KindError](err)
	return ok && kind.Kind == folder.Repository
}

// openCurrent opens a repository's current version as one file.
func openCurrent(e *env, location string) (*store.File, error) {
	r, err := repo.Open(e.ctx, location)
	if err != nil {
		return nil, err
	}
	c, err := r.Checkout(e.ctx, 0, repo.WithWarnings(e.warn))
	if err != nil {
		return nil, err
	}
	return joined(e, c)
}

// joined returns a checkout as one file, which lasts until the command ends.
func joined(e *env, c *repo.Checkout) (*store.File, error) {
	e.atExit = append(e.atExit, c.Close)
	if _, partitioned := c.Files[0].Partition(); len(c.Files) == 1 && !partitioned {
		return c.Files[0], nil
	}
	f, err := store.Join(c.Files...)
	if err == nil {
		e.atExit = append(e.atExit, f.Close)
	}
	return f, err
}

type publishCommand struct {
	Source string `arg:"" help:"The model or table: a tensor file in any format, a folder, the URL of either, or another repository."`
	repoArg
	Metadata map[string]string `name:"meta" mapsep:"none" placeholder:"KEY=VALUE" help:"Describe the version, as in step=200. May be repeated."`
	Base     string            `placeholder:"OLD" help:"A local copy of the current version, which spares reading that from the repository."`
	fileFlags
}

func (*publishCommand) Help() string {
	return "Makes the repository if need be, and stores a patch from the current version, with a snapshot every few versions. " +
		"It fails unless the version became current. Several publishers may run at once."
}

func (c *publishCommand) Run(e *env) error {
	if isServer(c.Source) {
		return usagef("publish reads files: pull from %s first", c.Source)
	}
	r, err := c.openRepo(e)
	if err != nil {
		return err
	}
	f, err := c.open(e, c.Source)
	if err != nil {
		return err
	}
	defer f.Close()
	opts := []repo.Option{repo.WithWarnings(e.warn)}
	if c.Base != "" {
		base, err := c.open(e, c.Base)
		if err != nil {
			return fmt.Errorf("--base: %w", err)
		}
		defer base.Close()
		opts = append(opts, repo.WithBase(base))
	}
	start := time.Now()
	v, err := r.Publish(e.ctx, f, c.Metadata, opts...)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(e.stdout, "published version %d: %s, stored as %s, in %v\n",
		v.Number, summary(f.Tensors()), stored(v), time.Since(start).Round(time.Millisecond))
	return err
}

// stored describes the objects that were written for a version.
func stored(v repo.Version) string {
	var parts []string
	if v.PatchSize > 0 {
		parts = append(parts, "patch "+byteSize(v.PatchSize))
	}
	if v.SnapshotSize > 0 {
		parts = append(parts, "snapshot "+byteSize(v.SnapshotSize))
	}
	if parts == nil {
		return "no change"
	}
	return strings.Join(parts, " + ")
}

type versionsCommand struct {
	repoArg
	JSON bool `name:"json" help:"Print a JSON array."`
}

func (*versionsCommand) Help() string {
	return "Lists the oldest first, and marks the current version with *."
}

type listedVersion struct {
	Number        int64             `json:"number"`
	Current       bool              `json:"current"`
	Parent        int64             `json:"parent"`
	Time          time.Time         `json:"time"`
	Digest        string            `json:"digest"`
	Files         int               `json:"files"`
	Bytes         int64             `json:"bytes"`
	PatchBytes    int64             `json:"patch_bytes"`
	SnapshotBytes int64             `json:"snapshot_bytes"`
	Metadata      map[string]string `json:"metadata"`
}

func (c *versionsCommand) Run(e *env) error {
	r, err := c.openRepo(e)
	if err != nil {
		return err
	}
	versions, current, damage := r.Versions(e.ctx)
	if len(versions) == 0 {
		return damage
	}
	if c.JSON {
		var all []listedVersion
		for _, v := range versions {
			l := listedVersion{
				v.Number, v.Number == current, v.Parent, v.Time, v.Digest.String(), len(v.Files), v.Size(), v.PatchSize, v.SnapshotSize, map[string]string{},
			}
			maps.Copy(l.Metadata, v.Metadata)
			all = append(all, l)
		}
		out := json.NewEncoder(e.stdout)
		out.SetEscapeHTML(false)
		return errors.Join(damage, out.Encode(all))
	}
	table := tabwriter.NewWriter(e.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "  VERSION\tPUBLISHED\tDIGEST\tSIZE\tSTORED AS\tMETADATA")
	for _, v := range versions {
		mark := " "
		if v.Number == current {
			mark = "*"
		}
		fmt.Fprintf(table, "%s %d\t%s\t%s\t%s\t%s\t%s\n",
			mark, v.Number, v.Time.UTC().Format(time.RFC3339), v.Digest, byteSize(v.Size()), stored(v), pairs(v.Metadata))
	}
	return errors.Join(damage, table.Flush())
}

// pairs returns metadata on one line, with nothing in it that a terminal would act on.
func pairs(metadata map[string]string) string {
	plain := func(s string) string {
		if quoted := strconv.Quote(s); s == "" || quoted[1:len(quoted)-1] != s || strings.ContainsAny(s, " =") {
			return quoted
		}
		return s
	}
	var all []string
	for _, key := range slices.Sorted(maps.Keys(metadata)) {
		all = append(all, plain(key)+"="+plain(metadata[key]))
	}
	return strings.Join(all, " ")
}

type rollbackCommand struct {
	repoArg
	Number *int64 `arg:"" optional:"" name:"version" help:"The version's number (default: the version that the current one replaced)."`
}

func (*rollbackCommand) Help() string {
	return "Only the pointer moves, and followers follow. Later versions stay, so rollback can also return to one of them."
}

func (c *rollbackCommand) Run(e *env) error {
	var number int64
	if c.Number != nil {
		if number = *c.Number; number < 1 {
			return usagef("versions count from 1")
		}
	}
	r, err := c.openRepo(e)
	if err != nil {
		return err
	}
	v, err := r.Rollback(e.ctx, number)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(e.stdout, "version %d is current\n", v.Number)
	return err
}

type pruneCommand struct {
	repoArg
	Keep int `required:"" placeholder:"N" help:"Keep this many of the newest versions, and the current one."`
}

func (*pruneCommand) Help() string {
	return "Also removes what failed publishers have left. It is safe while others publish and follow."
}

func (c *pruneCommand) Run(e *env) error {
	if c.Keep < 1 {
		return usagef("--keep must be at least 1")
	}
	r, err := c.openRepo(e)
	if err != nil {
		return err
	}
	pruned, err := r.Prune(e.ctx, c.Keep)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(e.stdout, "removed %s and %s, %s\n", count(pruned.Versions, "version"), count(pruned.Objects, "object"), byteSize(pruned.Size))
	return err
}
