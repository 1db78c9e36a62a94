package embedrpc

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/rpc"
)

// run gives every item its outcome. When the model fails in a way that one text can cause,
// run tries each half.
func (s *Service) run(ctx context.Context, items []item) {
	q := &s.queue
	batch := &Batch{Texts: make([]string, 0, len(items))}
	live := items[:0]
	q.mu.Lock()
	for i, it := range items {
		sameJob := i > 0 && len(live) > 0 && live[len(live)-1].job == it.job
		if sameJob || !q.expired(it.job) {
			live, batch.Texts = append(live, it), append(batch.Texts, it.job.Texts[it.index])
		}
	}
	q.mu.Unlock()
	if len(live) == 0 {
		return
	}
	batch.Tokens, batch.rejected = make([]int, len(live)), make([]error, len(live))
	start := time.Now()
	err := s.callModel(ctx, batch)
	code := rpc.CodeOf(err)
	halve := len(live) > 1 && (code == rpc.InvalidArgument || code == rpc.Internal || code == rpc.Unknown)

	q.mu.Lock()
	q.stats.addBatch(len(live), time.Since(start))
	for i, it := range live {
		switch j := it.job; {
		case j.ended || halve:
		case err == nil && batch.rejected[i] == nil:
			q.deliver(it, batch, i)
		case err == nil:
			q.reject(it, batch.rejected[i])
		case code == rpc.InvalidArgument:
			q.reject(it, err)
		case code == rpc.Internal || code == rpc.Unknown:
			q.end(j, rpc.Errorf(code, "input %d: %s", it.index, detailOf(err)))
		default:
			q.end(j, err)
		}
	}
	q.mu.Unlock()
	batch.matrix.release()
	if halve {
		s.run(ctx, live[:len(live)/2])
		s.run(ctx, live[len(live)/2:])
	}
}

func (s *Service) callModel(ctx context.Context, batch *Batch) (err error) {
	defer func() {
		if p := recover(); p != nil {
			s.queue.logger.Error("the embedding model panicked", "texts", len(batch.Tokens), "panic", p, "stack", string(debug.Stack()))
			batch.matrix = nil // goroutines of the model may still write to it
			err = errors.New("the model panicked")
		}
	}()
	texts := len(batch.Texts)
	if s.model.upstream == nil {
		batch.allocate(s.model.Dimensions)
	}
	if err := s.model.Embed(ctx, batch); err != nil {
		return err
	}
	if batch.matrix == nil || len(batch.Texts) != texts || len(batch.Tokens) != texts ||
		4*len(batch.Vectors) != len(batch.matrix.data) || cast.Addr(batch.Vectors) != cast.Addr(batch.matrix.data) {
		return rpc.Errorf(rpc.FailedPrecondition, "the model replaced a slice of its batch: it must write into the slices that it is given")
	}
	return nil
}

// deliver gives an item row i of the batch.
func (q *queue) deliver(it item, batch *Batch, i int) {
	j := it.job
	if len(j.held) == 0 || j.held[len(j.held)-1] != batch.matrix {
		batch.matrix.holders.Add(1)
		j.held = append(j.held, batch.matrix)
	}
	width := len(batch.Vectors) / len(batch.Texts)
	j.rows[it.index] = batch.Vectors[i*width : (i+1)*width] // its capacity reaches over the rows that follow
	j.tokens += max(batch.Tokens[i], 0)
	if j.open--; j.open == 0 {
		q.end(j, nil)
	}
}

func (q *queue) reject(it item, cause error) {
	j := it.job
	if err := j.skip(it.index, detailOf(cause)); err != nil {
		q.end(j, err)
	} else if j.open--; j.open == 0 {
		q.end(j, nil)
	}
}

// skip notes a text that gets no vector, or returns the error that this is for the job.
func (j *job) skip(index int, detail string) error {
	if !j.SkipInvalid {
		return rpc.Errorf(rpc.InvalidArgument, "input %d: %s", index, detail)
	}
	j.skipped = append(j.skipped, Skipped{index, detail})
	return nil
}

// detailOf returns an error's text without its code, fit to be sent as a string.
func detailOf(err error) string {
	text := fmt.Sprint(err)
	if status, ok := err.(*rpc.Error); ok && status != nil { //nolint:errorlint // a wrapper's words are kept
		text = status.Detail
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}
