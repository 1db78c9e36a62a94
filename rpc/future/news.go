package future

import (
	"slices"
	"sync"

	"github.com/tensorbop/tensorbop/wire"
)

// news passes each notification of the store to those that wait for its future.
// If each of them subscribed, ending n futures of one owner would take n² steps.
type news struct {
	store Store

	mu     sync.Mutex // never taken by a notification
	owners map[string]*audience
}

type listener = *func(Completion)

// An audience is the listeners for one owner's futures.
type audience struct {
	size        int // guarded by news.mu
	unsubscribe func()

	mu    sync.RWMutex
	ofAll []listener
	ofOne map[wire.UUID][]listener
}

// listen has the completions of these futures, or without ids of all the owner's,
// passed to receive until stop is called. It keeps ids, in which none may repeat.
func (n *news) listen(owner string, ids []wire.UUID, receive func(Completion)) (stop func()) {
	a := n.join(owner)
	a.edit(ids, func(ls []listener) []listener { return append(ls, &receive) })
	return func() {
		a.edit(ids, func(ls []listener) []listener {
			return slices.DeleteFunc(ls, func(l listener) bool { return l == &receive })
		})
		n.leave(owner, a)
	}
}

func (n *news) join(owner string) *audience {
	n.mu.Lock()
	defer n.mu.Unlock()
	a := n.owners[owner]
	if a == nil {
		a = &audience{ofOne: map[wire.UUID][]listener{}}
		a.unsubscribe, n.owners[owner] = n.store.Subscribe(owner, a.tell), a
	}
	a.size++
	return a
}

func (n *news) leave(owner string, a *audience) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if a.size--; a.size == 0 {
		delete(n.owners, owner)
		a.unsubscribe()
	}
}

// edit changes the listeners of each id, or without ids those of all.
func (a *audience) edit(ids []wire.UUID, change func([]listener) []listener) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(ids) == 0 {
		a.ofAll = change(a.ofAll)
	}
	for _, id := range ids {
		if a.ofOne[id] = change(a.ofOne[id]); len(a.ofOne[id]) == 0 {
			delete(a.ofOne, id)
		}
	}
}

func (a *audience) tell(c Completion) {
	if c.Discard && c.Result == nil {
		c.Result = failure(c.ID, errTooLarge)
	}
	a.mu.RLock()
	defer a.mu.RUnlock()
	for _, receive := range a.ofAll {
		(*receive)(c)
	}
	for _, receive := range a.ofOne[c.ID] {
		(*receive)(c)
	}
}
