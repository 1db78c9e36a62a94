package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/internal/backoff"
	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

type embedCommand struct {
	URL          string        `arg:"" help:"A server with the Embeddings service, such as serve --embed-upstream."`
	File         string        `arg:"" help:"The texts, one a line, or - for standard input."`
	Out          string        `short:"o" required:"" placeholder:"OUT" help:"The .tbop table to write. Its one column is named embedding."`
	Key          string        `enum:"text,line,tab" default:"text" placeholder:"KIND" help:"What a row's key is: the line's text (text, the default), its number from 1 (line), or what precedes its first tab (tab)."`
	DType        tensor.DType  `name:"dtype" default:"F32" placeholder:"T" help:"F32 (the default), F16 or BF16."`
	Dimensions   int           `placeholder:"N" help:"Keep only the first N elements of each vector."`
	Normalize    bool          `help:"Scale each vector to length 1."`
	SkipInvalid  bool          `help:"Leave out, with a warning, a line that is not UTF-8 or that the model refuses."`
	Batch        int           `default:"32" placeholder:"N" help:"The most lines in a request (default 32)."`
	Concurrency  int           `default:"4" placeholder:"N" help:"The most requests in flight (default 4)."`
	RetryTimeout time.Duration `default:"30s" placeholder:"TIME" help:"Try a server that has become unavailable for this long (default 30s)."`
	clientFlags
}

func (*embedCommand) Help() string {
	return "Blank lines get no row, and a repeated text gets one unless --key is given. The vectors gather in OUT.partial, " +
		"so the same command continues after an interruption or an error. The output appears only once it is complete and synced."
}

func (c *embedCommand) check() error {
	switch format, _ := store.FormatOf(c.Out); {
	case format != store.Tbop || folder.IsRemote(c.Out):
		return usagef("%s: the table must be a local .tbop file", folder.Redact(c.Out))
	case c.DType != tensor.F32 && c.DType != tensor.F16 && c.DType != tensor.BF16:
		return usagef("--dtype: choose F32, F16 or BF16")
	case c.Batch < 1 || c.Concurrency < 1 || c.Concurrency > 1024:
		return usagef("--batch must be at least 1, and --concurrency from 1 to 1024")
	}
	if info, err := os.Stat(c.Out); err == nil && info.IsDir() {
		return usagef("%s is a folder: the table must be a .tbop file", c.Out)
	}
	return nil
}

func (c *embedCommand) Run(e *env) error {
	if err := c.check(); err != nil {
		return err
	}
	input, size := e.stdin, int64(0)
	if c.File != "-" {
		file, err := os.Open(c.File)
		if err != nil {
			return err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			size = info.Size()
		}
		input = file
	}
	conn, err := c.dial(c.URL)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := c.context(e)
	defer cancel()
	client := embedrpc.NewClient(conn)
	model, err := client.Describe(ctx)
	if errors.Is(err, rpc.ErrNoMethod) {
		return fmt.Errorf("%s has no Embeddings service: for a server of OpenAI's API, put \"tensorbop serve --embed-upstream\" in front of it", folder.Redact(c.URL))
	} else if err != nil {
		return err
	}
	if model.MaxInputs > 0 {
		c.Batch = min(c.Batch, model.MaxInputs)
	}
	settings := fmt.Sprintf("model=%q key=%s dtype=%v dimensions=%d normalize=%t batch=%d", model.Model, c.Key, c.DType, c.Dimensions, c.Normalize, c.Batch)
	journal, err := openJournal(c.Out+".partial", settings)
	if err != nil {
		return err
	}
	defer journal.close()

	start, draw := time.Now(), e.progress("embedding")
	lines := newLineReader(input, c.File, c.Key)
	err = c.fill(ctx, e, client, lines, journal, func(at int64) { draw(min(at, size), size) })
	if err == nil {
		err = c.writeTable(ctx, journal, model.Model)
	}
	if err != nil {
		if journal.rows > 0 {
			e.warn(fmt.Sprintf("%s keeps %s: run the command again to continue", journal.file.Name(), count(journal.rows, "vector")))
		}
		return err
	}
	journal.discard = true
	e.display.clearBar()
	_, err = fmt.Fprintf(e.stdout, "%s: %s of %d %v (%d from an earlier run; left out: %d blank, %d repeated, %d invalid), in %v\n", c.Out,
		count(journal.rows, "vector"), journal.width, c.DType, journal.reused, lines.blank, lines.repeated, journal.skipped, time.Since(start).Round(time.Millisecond))
	return err
}

// A pendingChunk is a request in flight. The other fields are set when done is closed.
type pendingChunk struct {
	*lineChunk
	done   chan struct{}
	result embedrpc.Result
	err    error
}

// fill brings the journal to the end of the input. It keeps the records of an earlier run for
// as long as they match the input, so a mended line costs only the work after it.
func (c *embedCommand) fill(ctx context.Context, e *env, client *embedrpc.Client, lines *lineReader, j *journal, progress func(int64)) error {
	group, ctx := errgroup.WithContext(ctx)
	pending := make(chan *pendingChunk, c.Concurrency)
	slots := make(chan struct{}, c.Concurrency)
	chunks, readErr := lines.chunks(ctx, c.Batch)
	group.Go(func() error {
		defer close(pending)
		for replaying := true; ; {
			var chunk *lineChunk
			select {
			case chunk = <-chunks:
			case <-ctx.Done():
			}
			if chunk == nil {
				return nil
			}
			if replaying = replaying && j.reuse(chunk.sum, c.SkipInvalid); replaying {
				progress(chunk.end)
				continue
			}
			select {
			case slots <- struct{}{}:
			case <-ctx.Done():
				return nil
			}
			p := &pendingChunk{lineChunk: chunk, done: make(chan struct{})}
			group.Go(func() error {
				defer close(p.done)
				p.result, p.err = c.send(ctx, client, p.texts)
				return nil // an error waits for its turn, so that the chunks before it are kept
			})
			pending <- p
		}
	})
	group.Go(func() error {
		for p := range pending {
			<-p.done
			if err := c.keep(e, j, p); err != nil {
				return err
			}
			progress(p.end)
			<-slots
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		return readErr()
	})
	return group.Wait()
}

// send waits for an overloaded server without end, and for an unavailable one until --retry-timeout.
func (c *embedCommand) send(ctx context.Context, client *embedrpc.Client, texts []string) (embedrpc.Result, error) {
	req := embedrpc.Request{Texts: texts, DType: c.DType, Dimensions: c.Dimensions, Normalize: c.Normalize, SkipInvalid: true}
	for attempt, alive := 1, time.Now(); ; attempt++ {
		result, err := client.Embed(ctx, req)
		if errors.Is(err, embedrpc.ErrOverloaded) {
			alive = time.Now()
		} else if rpc.CodeOf(err) != rpc.Unavailable || time.Since(alive) >= c.RetryTimeout {
			return result, err
		}
		if !backoff.Sleep(ctx, nil, backoff.Delay(attempt, 50*time.Millisecond, 2*time.Second)) {
			return result, fmt.Errorf("%w, after %w", ctx.Err(), err)
		}
	}
}

// keep adds a chunk's vectors to the journal.
func (c *embedCommand) keep(e *env, j *journal, p *pendingChunk) error {
	if p.err != nil {
		return fmt.Errorf("%s: the request for lines %d to %d: %w", c.File, p.numbers[0], p.numbers[len(p.numbers)-1], p.err)
	}
	record := journalRecord{sum: p.sum, width: uint32(p.result.Shape[1]), skipped: uint32(len(p.result.Skipped))}
	rowSize, skipped := len(p.result.Data)/len(p.keys), p.result.Skipped
	for i, key := range p.keys {
		if len(skipped) == 0 || skipped[0].Index != i {
			record.keys, record.data = append(record.keys, key), append(record.data, p.result.Data[i*rowSize:(i+1)*rowSize]...)
			continue
		}
		fault := fmt.Sprintf("%s:%d: %s", c.File, p.numbers[i], skipped[0].Detail)
		if !c.SkipInvalid {
			return fmt.Errorf("%s (mend the line, or pass --skip-invalid)", fault)
		}
		e.warn(fault)
		skipped = skipped[1:]
	}
	return j.append(record)
}

func (c *embedCommand) writeTable(ctx context.Context, j *journal, model string) error {
	if j.rows == 0 {
		return fmt.Errorf("%s has no line to embed", c.File)
	}
	kind := store.StringKeys
	if c.Key == "line" {
		kind = store.Uint64Keys
	}
	column := store.Column{Name: "embedding", DType: c.DType, RowShape: tensor.Shape{int64(j.width)}}
	table, err := store.CreateTable(c.Out, kind, []store.Column{column}, store.WithMetadata(map[string]string{"model": model}))
	if err != nil {
		return err
	}
	defer table.Abort()
	for at := j.first; at < j.end; {
		var record journalRecord
		if record, at, err = j.read(at); errors.Is(err, io.ErrUnexpectedEOF) {
			return fmt.Errorf("%s changed while it was in use", j.file.Name())
		} else if err != nil {
			return err
		}
		if err := errors.Join(ctx.Err(), store.AppendRows(table, record.keys, []store.Values{{Data: record.data}})); err != nil {
			return err
		}
	}
	return table.Commit()
}
