package main

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"text/tabwriter"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// openColumns opens Parquet or Arrow data.
func (f *fileFlags) openColumns(e *env, source string) (*columnar.Dataset, error) {
	opts := []columnar.Option{columnar.WithWarnings(e.warn)}
	if f.MaxDecodedSize != nil {
		opts = append(opts, columnar.WithMaxDecodedSize(int64(*f.MaxDecodedSize)))
	}
	if f.MaxHeaderSize != nil {
		opts = append(opts, columnar.WithMaxHeaderSize(int64(*f.MaxHeaderSize)))
	}
	return columnar.Open(e.ctx, stdinAsPath(source), opts...)
}

func stdinAsPath(source string) string {
	if source == "-" {
		return "/dev/stdin"
	}
	return source
}

// A columnsError is how open reports Parquet or Arrow data. The commands that can read
// that take the dataset from it.
type columnsError struct{ *columnar.Dataset }

func (e columnsError) Error() string {
	return fmt.Sprintf("%s is Parquet or Arrow data: first make a table of it, with tensorbop convert IN OUT.tbop --key-column NAME", e.Name())
}

// explainColumns restates why a source is no tensor file, if it is Parquet or Arrow.
func (f *fileFlags) explainColumns(e *env, source string, cause error) error {
	if !errors.Is(cause, store.ErrFormat) && !errors.Is(cause, fs.ErrNotExist) {
		return cause
	}
	switch data, err := f.openColumns(e, source); {
	case err == nil:
		return columnsError{data}
	case errors.Is(err, columnar.ErrNotColumnar), errors.Is(err, fs.ErrNotExist):
		return cause
	default:
		return err
	}
}

// listedColumn is a column of Parquet or Arrow data, whether or not it makes a tensor.
type listedColumn struct {
	Name string `json:"name"`
	Type string `json:"type"`
	Unit string `json:"unit,omitempty"`
}

// columnListing is what ls prints of such data. Its tensors are those that convert would write.
type columnListing struct {
	catalogue
	Rows    int64          `json:"rows"`
	Columns []listedColumn `json:"columns"`
}

func listColumns(data *columnar.Dataset) *columnListing {
	l := &columnListing{catalogue: catalogue{Metadata: map[string]string{}, Tensors: []listedTensor{}}, Rows: data.Rows()}
	for _, c := range data.Columns() {
		l.Columns = append(l.Columns, listedColumn{c.Name, c.Type, c.Unit})
		if c.DType != 0 {
			shape := append(tensor.Shape{data.Rows()}, c.RowShape...)
			size, _ := c.DType.Size(shape)
			l.Tensors = append(l.Tensors, listedTensor{Name: c.Name, DType: c.DType, Shape: shape, Bytes: size})
		}
	}
	return l
}

// readColumns decodes all of the listing's tensors.
func (l *columnListing) readColumns(e *env, data *columnar.Dataset, use func(column int, data []byte)) error {
	var names []string
	var done, total int64
	for _, t := range l.Tensors {
		names, total = append(names, t.Name), total+t.Bytes
	}
	progress := e.progress("reading")
	return data.Read(e.ctx, names, func(_ int, values []store.Values) error {
		for i, v := range values {
			use(i, v.Data)
			done += int64(len(v.Data))
		}
		progress(done, total)
		return nil
	})
}

func (c *lsCommand) listColumns(e *env, data *columnar.Dataset) error {
	l := listColumns(data)
	if c.SHA256 {
		hashes := make([]hash.Hash, len(l.Tensors))
		for i := range hashes {
			hashes[i] = sha256.New()
		}
		if err := l.readColumns(e, data, func(i int, data []byte) { hashes[i].Write(data) }); err != nil {
			return err
		}
		for i, h := range hashes {
			l.Tensors[i].SHA256 = hex.EncodeToString(h.Sum(nil))
		}
	}
	if c.JSON {
		out := json.NewEncoder(e.stdout)
		out.SetEscapeHTML(false)
		return out.Encode(l)
	}
	w, tensors := tabwriter.NewWriter(e.stdout, 0, 0, 2, ' ', 0), l.Tensors
	for _, column := range l.Columns {
		fmt.Fprintf(w, "%s\t%s\t", printable(column.Name), printable(column.Type))
		if len(tensors) == 0 || tensors[0].Name != column.Name {
			fmt.Fprintln(w, "-\t-\tno tensor")
			continue
		}
		t := tensors[0]
		if tensors = tensors[1:]; c.SHA256 {
			t.SHA256 = "\t" + t.SHA256
		}
		fmt.Fprintf(w, "%v\t%v\t%s%s\n", t.DType, tensor.Shape(t.Shape), byteSize(t.Bytes), t.SHA256)
	}
	fmt.Fprintln(w, l.summary())
	return w.Flush()
}

func (l *columnListing) summary() string {
	return count(l.Rows, "row") + " of " + count(len(l.Columns), "column")
}

func verifyColumns(e *env, data *columnar.Dataset) error {
	l := listColumns(data)
	if err := l.readColumns(e, data, func(int, []byte) {}); err != nil {
		return err
	}
	_, err := fmt.Fprintf(e.stdout, "%s: ok, %s (structure, and the pages of %s)\n", data.Name(), l.summary(), count(len(l.Tensors), "numeric column"))
	return err
}
