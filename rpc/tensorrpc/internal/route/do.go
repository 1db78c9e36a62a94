package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/rpc"
)

// A Job is one lookup. Only the goroutine that calls [Router.Do] uses it.
type Job interface {
	// Probe returns a function that may outlive the job.
	Probe() Probe
	// Columns names what is asked for, and Len counts the keys.
	Columns() []string
	Len() int
	// Split forgets all answers so far, and returns the partitions of t that the keys
	// are in, ascending. Without keys it returns held, a partition that some server has.
	Split(t *Table, held int) ([]int, error)
	// Prepare returns the call that asks a server for the keys of some partitions.
	Prepare(server int, partitions []int) Call
}

// A Call is a job's request to one server.
type Call interface {
	// Run has a goroutine of its own, and may outlive the job.
	Run(ctx context.Context) error
	// Merge adds the answer to the job's, which may have some of those keys already.
	Merge() error
}

var (
	// ErrAmbiguous reports a job without columns, where the servers hold several tables.
	ErrAmbiguous = errors.New("the servers hold several tables: name the columns")

	errLate  = fmt.Errorf("a server has not answered within %v", lateAfter)
	errMoved = errors.New("the servers keep changing builds")
)

// A NotHeldError reports partitions that no server is known to hold.
type NotHeldError struct {
	Partitions []int
	Count      int
	Mixed      bool    // the servers hold several builds of the table
	Failures   []error // of the servers that could not be asked
}

func (e *NotHeldError) Error() string {
	text := fmt.Sprintf("no server holds partition %s of %d", partition.FormatList(e.Partitions), e.Count)
	if e.Mixed {
		text += " in the same build as the other partitions: the servers hold different versions of the table"
	}
	for _, err := range e.Failures {
		text += "; " + err.Error()
	}
	return text
}

// A final error is one that no other server or build would mend.
type final struct{ error }

// spareRounds is how often a lookup starts again with a new view, beyond once for each server.
const spareRounds = 8

// Do completes a job from a single build.
func (r *Router) Do(ctx context.Context, job Job) error {
	v := r.current(ctx, job)
	for round := 0; ; round++ {
		err := r.tryBuilds(ctx, job, v)
		if f, ok := errors.AsType[final](err); ok {
			return f.error
		}
		if err == nil || round == len(r.servers)+spareRounds {
			return err
		}
		r.renew(ctx, job, time.Now(), v)
		tried := v
		if v = r.view.Load(); v != tried {
			continue
		}
		if e, ok := errors.AsType[*NotHeldError](err); ok {
			e.Failures = r.failures()
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%w, after: %w", ctx.Err(), err)
		}
		return err
	}
}

// tryBuilds returns the error of the best build if none gives an answer.
func (r *Router) tryBuilds(ctx context.Context, job Job, v *view) (first error) {
	builds, err := v.candidates(job.Columns())
	if err != nil {
		return final{err}
	}
	for _, b := range builds {
		f := fanOut{router: r, job: job, view: v, build: b}
		err := f.run(ctx)
		if _, isFinal := errors.AsType[final](err); err == nil || isFinal || errors.Is(err, errMoved) {
			return err
		}
		if e, ok := errors.AsType[*NotHeldError](err); ok {
			e.Mixed = len(builds) > 1 && builds[1].Build != ""
		}
		first = cmp.Or(first, err)
	}
	return first
}

// A fanOut is the calls that a job makes for one build.
type fanOut struct {
	router *Router
	job    Job
	view   *view
	build  *build

	waiting  []int // the partitions that have no answer yet
	attempts []*attempt
	results  chan *attempt
}

type attempt struct {
	server     int
	partitions []int
	call       Call
	started    time.Time
	err        error // belongs to the call's goroutine until that sends the attempt
	ended      bool
}

func (a *attempt) covers(p int) bool {
	_, found := slices.BinarySearch(a.partitions, p)
	return found
}

// maxTick is how long a lookup that waits goes without looking at the view.
const maxTick = 250 * time.Millisecond

func (f *fanOut) run(parent context.Context) (err error) {
	if err := f.split(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(parent) // ends the calls that lose
	defer cancel()
	f.results = make(chan *attempt, len(f.router.servers))
	f.launch(ctx, f.waiting)
	delay := f.router.latency.hedgeDelay(f.job.Len())
	timer := time.NewTimer(delay)
	defer timer.Stop()
	for len(f.waiting) > 0 && err == nil {
		select {
		case a := <-f.results:
			err = f.settle(ctx, a)
		case <-timer.C:
			err = f.hedge(ctx)
			delay = max(delay, min(2*delay, maxTick))
			timer.Reset(delay)
		case <-ctx.Done():
			err = final{rpc.Errorf(rpc.CodeOf(ctx.Err()), "%w while waiting for partition %s of %d", ctx.Err(), partition.FormatList(f.waiting), f.build.Count)}
		}
	}
	return err
}

func (f *fanOut) split() (err error) {
	holders := f.build.holders
	held := max(slices.IndexFunc(holders, func(servers []int) bool { return len(servers) > 0 }), 0)
	if f.waiting, err = f.job.Split(&f.build.Table, held); err != nil {
		return final{err}
	}
	var lacking []int
	for _, p := range f.waiting {
		if len(holders[p]) == 0 {
			lacking = append(lacking, p)
		}
	}
	if lacking != nil {
		return &NotHeldError{Partitions: lacking, Count: f.build.Count}
	}
	return nil
}

// launch asks for each of partitions from a holder that has not been asked
// for it, if there is one.
func (f *fanOut) launch(ctx context.Context, partitions []int) {
	first, start := len(f.attempts), rand.IntN(max(len(partitions), 1)) // a fixed order would favour some servers
	for i := range partitions {
		p := partitions[(start+i)%len(partitions)]
		server, a := f.choose(p, f.attempts[:first], f.attempts[first:])
		if a == nil && server >= 0 {
			a = &attempt{server: server}
			f.attempts = append(f.attempts, a)
		}
		if a != nil {
			a.partitions = append(a.partitions, p)
		}
	}
	results := f.results
	for _, a := range f.attempts[first:] {
		slices.Sort(a.partitions)
		a.call, a.started = f.job.Prepare(a.server, a.partitions), time.Now()
		go func() {
			a.err = a.call.Run(ctx)
			select {
			case results <- a:
			case <-ctx.Done():
			}
		}()
	}
}

// choose picks a server for a partition, or -1. It prefers a healthy server, and then one
// that is about to be called anyway, whose attempt among planned it returns too.
func (f *fanOut) choose(p int, earlier, planned []*attempt) (best int, shared *attempt) {
	best = -1
	holders, bestScore := f.build.holders[p], -1
	start := rand.IntN(max(len(holders), 1))
	for i := range holders {
		server, score := holders[(start+i)%len(holders)], 0
		if slices.ContainsFunc(earlier, func(a *attempt) bool { return a.server == server && a.covers(p) }) {
			continue
		}
		var joined *attempt
		if at := slices.IndexFunc(planned, func(a *attempt) bool { return a.server == server }); at >= 0 {
			joined, score = planned[at], 1
		}
		if !f.router.servers[server].avoid.Load() {
			score += 2
		}
		if score > bestScore {
			best, shared, bestScore = server, joined, score
		}
	}
	return best, shared
}

// settle takes a call's answer, or turns to other holders.
func (f *fanOut) settle(ctx context.Context, a *attempt) error {
	a.ended = true
	if a.err != nil {
		return f.failOver(ctx, a)
	}
	f.router.latency.observe(time.Since(a.started))
	if err := a.call.Merge(); err != nil {
		return final{err}
	}
	for _, other := range f.attempts[:slices.Index(f.attempts, a)] {
		if !other.ended && slices.ContainsFunc(a.partitions, other.covers) { // it had a head start
			f.router.servers[other.server].avoid.Store(true)
		}
	}
	f.waiting = slices.DeleteFunc(f.waiting, a.covers)
	return nil
}

func (f *fanOut) failOver(ctx context.Context, failed *attempt) error {
	switch code := rpc.CodeOf(failed.err); {
	case ctx.Err() != nil, code == rpc.InvalidArgument:
		return final{failed.err}
	case code == rpc.Unavailable, code == rpc.DataLoss, code == rpc.Aborted:
		f.router.servers[failed.server].avoid.Store(true)
	}
	if f.launch(ctx, f.orphans()); len(f.orphans()) > 0 {
		return failed.err
	}
	return nil
}

// orphans returns the waiting partitions that no running call asks for.
func (f *fanOut) orphans() []int {
	return slices.DeleteFunc(slices.Clone(f.waiting), func(p int) bool {
		return slices.ContainsFunc(f.attempts, func(a *attempt) bool { return !a.ended && a.covers(p) })
	})
}

// hedge asks further holders for what is still awaited. If the build has meanwhile lost a
// partition's last live holder while a rival build is whole, it gives the build up.
func (f *fanOut) hedge(ctx context.Context) error {
	if v := f.router.current(ctx, f.job); v != f.view && f.build.Build != "" {
		builds, _ := v.candidates(f.job.Columns())
		at := slices.IndexFunc(builds, func(b *build) bool { return b.Build == f.build.Build && b.Count == f.build.Count })
		if at < 0 || !builds[at].whole && builds[0].whole {
			return errMoved
		}
		f.view, f.build = v, builds[at]
	}
	f.launch(ctx, f.waiting)
	return nil
}
