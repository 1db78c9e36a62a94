package future

import (
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/wire"
)

// A router passes each notification of the store to the jobs and streams that wait
// for its future. If each of them subscribed, ending n futures of one owner would take n² steps.
type router struct {
	store Store

	mu     sync.Mutex // never taken by a notification
	owners map[string]*ownerListeners
}

type listener = *func(Completion)

// ownerListeners are the listeners for one owner's futures.
type ownerListeners struct {
	size        int // guarded by router.mu
	unsubscribe func()

	mu     sync.RWMutex
	forAll []listener
	byID   map[wire.UUID][]listener
}

// listen has the completions of these futures, or without ids of all the owner's,
// passed to receive until stop is called. It keeps ids, in which none may repeat.
func (r *router) listen(owner string, ids []wire.UUID, receive func(Completion)) (stop func()) {
	o := r.join(owner)
	o.edit(ids, func(ls []listener) []listener { return append(ls, &receive) })
	return func() {
		o.edit(ids, func(ls []listener) []listener {
			return slices.DeleteFunc(ls, func(l listener) bool { return l == &receive })
		})
		r.leave(owner, o)
	}
}

func (r *router) join(owner string) *ownerListeners {
	r.mu.Lock()
	defer r.mu.Unlock()
	o := r.owners[owner]
	if o == nil {
		o = &ownerListeners{byID: map[wire.UUID][]listener{}}
		o.unsubscribe, r.owners[owner] = r.store.Subscribe(owner, o.dispatch), o
	}
	o.size++
	return o
}

func (r *router) leave(owner string, o *ownerListeners) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if o.size--; o.size == 0 {
		delete(r.owners, owner)
		o.unsubscribe()
	}
}

// edit changes the listeners of each id, or without ids those of all.
func (o *ownerListeners) edit(ids []wire.UUID, change func([]listener) []listener) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(ids) == 0 {
		o.forAll = change(o.forAll)
	}
	for _, id := range ids {
		if o.byID[id] = change(o.byID[id]); len(o.byID[id]) == 0 {
			delete(o.byID, id)
		}
	}
}

func (o *ownerListeners) dispatch(c Completion) {
	if c.Discard && c.Result == nil {
		c.Result = failure(c.ID, errTooLarge)
	}
	o.mu.RLock()
	defer o.mu.RUnlock()
	for _, receive := range o.forAll {
		(*receive)(c)
	}
	for _, receive := range o.byID[c.ID] {
		(*receive)(c)
	}
}
