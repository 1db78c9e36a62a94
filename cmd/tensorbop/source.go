package main

import (
	"context"
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// sourceArg is the file or server that a command reads.
type sourceArg struct {
	Source string `arg:"" help:"A tensor file, - for standard input, or a server's URL: tcp://, tls://, unix://, http://, https://, h2c://, ws:// or wss://."`
	fileFlags
	clientFlags
}

// source is what ls and get need of a file or a server.
type source interface {
	list(ctx context.Context) (*tensorrpc.Listing, error)
	stream(ctx context.Context) (*tensorrpc.Stream, error)
	gather(ctx context.Context, q tensorrpc.Query) (tensorrpc.Rows, error)
	Close() error
}

// use opens the source for as long as work runs.
func (a *sourceArg) use(e *env, work func(context.Context, source) error) error {
	var src source
	if schemeOf(a.Source) == "" {
		f, err := a.open(e, a.Source)
		if err != nil {
			return err
		}
		src = fileSource{f}
	} else {
		if len(a.VoidDType) > 0 {
			return usagef("--void-dtype is for files: give it to the server at %s", a.Source)
		}
		client, err := a.dialStore(a.Source)
		if err != nil {
			return err
		}
		src = serverSource{client}
	}
	defer src.Close()
	ctx, cancel := a.context(e)
	defer cancel()
	return work(ctx, src)
}

// A version may take a pass over all the tensors, which ls does not wait for.
const (
	versionWait    = 2 * time.Second // for a server that is still reading its files
	maxVersionRead = 64 << 20        // bytes of a file that stores no version
)

type serverSource struct{ *storeClient }

func (s serverSource) list(ctx context.Context) (*tensorrpc.Listing, error) {
	soon, cancel := context.WithTimeout(ctx, versionWait)
	defer cancel()
	version, _ := s.Version(soon) // List reports a server that fails
	listing, err := s.List(ctx, tensorrpc.WithChecksums())
	if err == nil && version != "" {
		if again, _ := s.Version(soon); again == version { // no reload came between
			listing.Version = version
		}
	}
	return listing, err
}

func (s serverSource) stream(ctx context.Context) (*tensorrpc.Stream, error) {
	return s.Stream(ctx, tensorrpc.WithChecksums())
}

func (s serverSource) gather(ctx context.Context, q tensorrpc.Query) (tensorrpc.Rows, error) {
	return s.Gather(ctx, q, tensorrpc.WithChecksums())
}

type fileSource struct{ *store.File }

func (f fileSource) list(context.Context) (l *tensorrpc.Listing, err error) {
	l = &tensorrpc.Listing{Tensors: f.Tensors(), Metadata: f.Metadata()}
	if f.Format() == store.Tbop || l.Size() <= maxVersionRead {
		l.Version, err = f.version()
	}
	return l, err
}

func (f fileSource) version() (string, error) {
	digest, err := f.Digest()
	return digest.String(), err
}

func (f fileSource) stream(ctx context.Context) (*tensorrpc.Stream, error) {
	return tensorrpc.StreamFile(ctx, f.File)
}

func (f fileSource) gather(_ context.Context, q tensorrpc.Query) (rows tensorrpc.Rows, err error) {
	table, err := f.Table(q.Tensor)
	if err != nil {
		return rows, fmt.Errorf("%w%s", err, nameHint(f.Tensors()))
	}
	info, n := table.Info(), int64(len(q.Rows)+len(q.Keys))
	if _, err := table.RowSize(info.DType); err != nil {
		return rows, err
	}
	rows.Tensor = tensor.Tensor{Name: info.Name, DType: info.DType, Shape: info.Shape.With(0, n)}
	bytes, err := info.DType.Size(rows.Shape)
	if err != nil {
		return rows, err
	}
	if bytes > maxPrinted {
		return rows, fmt.Errorf("those rows hold %s, and at most %s are printed: ask for fewer", byteSize(bytes), byteSize(maxPrinted))
	}
	rows.Data = make([]byte, bytes)
	found := make([]bool, len(q.Keys))
	if q.Keys != nil {
		err = store.GatherKeys(table, rows.Data, info.DType, q.Keys, found)
	} else {
		err = table.Gather(rows.Data, info.DType, q.Rows)
	}
	if err != nil {
		return rows, err
	}
	for i, ok := range found {
		if !ok {
			rows.Missing = append(rows.Missing, i)
		}
	}
	return rows, f.Unchanged()
}

// nameHint helps with a wrong name, above all where the format stores none.
func nameHint(tensors []store.Info) string {
	if len(tensors) == 1 {
		return fmt.Sprintf("; its one tensor is %q", tensors[0].Name)
	}
	return `; "tensorbop ls" lists them`
}

// maxPrinted bounds what get takes from a file at once, as a server bounds a Gather.
const maxPrinted = 1_000_000_000
