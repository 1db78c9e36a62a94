package columnar

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/arrowipc"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/parquet"
)

// ErrNotColumnar reports a source that is neither Parquet nor Arrow, nor a folder of them.
var ErrNotColumnar = errors.New("not Parquet or Arrow data")

var extensions = []string{".parquet", ".parq", ".pq", ".arrow", ".arrows", ".feather", ".ipc"}

func hasExtension(name string) bool {
	return slices.Contains(extensions, strings.ToLower(path.Ext(name)))
}

// A part is one file of a dataset. It is open only while it is being read.
type part struct {
	dir   folder.Folder
	path  string // within dir
	name  string // for errors
	size  int64
	stamp string
	piped source.Source // what was read into memory, and may not open again

	column.File
	stored map[string]int // the place of each field in the header
	// implied are the columns that the file does not store: see [implied].
	implied map[string]implied
}

// findParts returns the file at a location, or the files of the folder there.
func findParts(ctx context.Context, location string, c *config) (parts []*part, isFolder bool, err error) {
	dir, name, err := folder.Settings{}.Split(ctx, location)
	if err != nil {
		return nil, false, err
	}
	if folder.SchemeOf(location) == "" {
		info, err := os.Stat(location)
		if err != nil {
			return nil, false, err
		}
		if info.IsDir() {
			dir, name = folder.Local(location), ""
		}
	}
	var missing error
	if name != "" {
		p := &part{dir: dir, path: name, name: folder.Redact(location)}
		if missing = p.parse(ctx, c.limits); !errors.Is(missing, fs.ErrNotExist) {
			return []*part{p}, false, missing
		}
		dir = folder.Sub(dir, name) // a folder's URL may lack its last slash, and Spark's often end in .parquet
	}
	w := walker{dir: dir}
	if err = w.walk(ctx, "", 0); err == nil && len(w.parts) == 0 {
		err = fmt.Errorf("%s: %w: the folder has no such file", folder.Redact(location), ErrNotColumnar)
	}
	if err != nil {
		if len(w.parts) == 0 && missing != nil {
			err = missing
		}
		return nil, true, err
	}
	for _, skipped := range w.skipped {
		c.warnf(folder.Redact(dir.Location(skipped[0])), "left out, as it %s", skipped[1])
	}
	return w.parts, true, nil
}

const (
	maxFolderDepth = 32
	// maxStrayEntries ends the search in a large folder of something else.
	maxStrayEntries = 10_000
)

type walker struct {
	dir     folder.Folder
	parts   []*part
	skipped [][2]string // a path, and why
	seen    int
}

// walk finds the files below sub in the order of their paths. It passes over what
// Spark and pyarrow do: names that begin with a dot or an underscore.
func (w *walker) walk(ctx context.Context, sub string, depth int) error {
	where := folder.Redact(w.dir.Location(sub))
	if depth > maxFolderDepth {
		return fmt.Errorf("%s: its folders are nested over %d deep", where, maxFolderDepth)
	}
	var entries []folder.Entry
	for e, err := range w.dir.List(ctx, sub) {
		if errors.Is(err, errors.ErrUnsupported) {
			return fmt.Errorf("%s: %w: a web server's folder cannot be listed, so name a file", where, ErrNotColumnar)
		} else if err != nil {
			return err
		}
		if e.Dir && (e.Name == "_delta_log" || e.Name == ".hoodie") {
			return fmt.Errorf("%s: %w: the Parquet files of a Delta Lake or Hudi table include deleted rows: export the table first", where, errors.ErrUnsupported)
		}
		entries = append(entries, e)
	}
	slices.SortFunc(entries, func(a, b folder.Entry) int { return cmp.Compare(a.Name, b.Name) })
	for _, e := range entries {
		name := folder.Join(sub, e.Name)
		if w.seen++; w.seen > maxStrayEntries && len(w.parts) == 0 {
			return nil
		}
		switch {
		case strings.HasPrefix(e.Name, "."), strings.HasPrefix(e.Name, "_") && (!e.Dir || !strings.Contains(e.Name, "=")):
		case e.Dir:
			if err := w.walk(ctx, name, depth+1); err != nil {
				return err
			}
		case e.Size == 0:
			w.skipped = append(w.skipped, [2]string{name, "is empty"})
		case hasExtension(name) || path.Ext(name) == "" && w.beginsRight(ctx, name): // Hive and Trino give no extension
			w.parts = append(w.parts, &part{dir: w.dir, path: name, name: folder.Redact(w.dir.Location(name))})
		default:
			w.skipped = append(w.skipped, [2]string{name, "is not named as a Parquet or Arrow file"})
		}
	}
	return nil
}

// beginsRight is also true of a file that cannot be read, so that reading it says why.
func (w *walker) beginsRight(ctx context.Context, name string) bool {
	src, err := w.dir.Open(ctx, name)
	if err != nil {
		return true
	}
	defer src.Close()
	_, err = formatOf(ctx, src)
	return !errors.Is(err, ErrNotColumnar)
}

type opener func(context.Context, source.Source, column.Limits) (column.File, error)

func formatOf(ctx context.Context, src source.Source) (opener, error) {
	if src.Size() < 4 {
		return nil, ErrNotColumnar
	}
	switch head, err := column.ReadRange(ctx, src, 0, min(src.Size(), 8)); {
	case err != nil:
		return nil, err
	case parquet.Detect(head):
		return parquet.Open, nil
	case arrowipc.Detect(head):
		return arrowipc.Open, nil
	}
	return nil, ErrNotColumnar
}

// parse reads the file's header.
func (p *part) parse(ctx context.Context, limits column.Limits) error {
	return p.use(ctx, func(src source.Source) error {
		open, err := formatOf(ctx, src)
		if errors.Is(err, ErrNotColumnar) && hasExtension(p.path) {
			return column.Malformed("it is cut short or damaged: it does not begin as a Parquet or Arrow file does")
		} else if err != nil {
			return err
		}
		if p.File, err = open(ctx, src, limits); err != nil {
			return err
		}
		p.stored = map[string]int{}
		for i, f := range p.Header().Fields {
			if _, twice := p.stored[f.Name]; twice {
				return column.Unsupported("two columns are named %q", f.Name)
			}
			p.stored[f.Name] = i
		}
		return nil
	})
}

// use opens the file for as long as work runs, and fails if it is not as it was when
// first used. Its errors name the file.
func (p *part) use(ctx context.Context, work func(source.Source) error) (err error) {
	src := p.piped
	if src == nil {
		if src, err = p.dir.Open(ctx, p.path); err != nil {
			return err
		}
		if m, local := src.(source.Mapped); local && m.File() == nil {
			p.piped = src
		} else {
			defer src.Close()
		}
	}
	if err = p.checkUnchanged(ctx, src); err == nil {
		err = column.Guard(func() error { return work(src) })
		err = cmp.Or(p.checkUnchanged(ctx, src), err) // a change is the cause of whatever else went wrong
	}
	if err != nil {
		return fmt.Errorf("%s: %w", p.name, err)
	}
	return nil
}

func (p *part) checkUnchanged(ctx context.Context, src source.Source) error {
	stamp, err := src.Stamp(ctx)
	switch {
	case err != nil:
		return err
	case p.File == nil:
		p.size, p.stamp = src.Size(), stamp
	case p.size != src.Size() || p.stamp != stamp:
		return mmap.ErrChanged
	}
	return nil
}
