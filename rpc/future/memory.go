package future

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/wire"
)

// NewMemoryStore returns the default store, which servers in one process can
// share. It ends with that process, so it has no use for leases.
func NewMemoryStore() Store {
	return &memoryStore{
		futures: map[wire.UUID]*memoryFuture{}, keys: map[ownedKey]wire.UUID{}, byOwner: map[string]*endedList{},
		subscribers: map[string]map[*func(Completion)]struct{}{},
	}
}

type memoryStore struct {
	mu      sync.Mutex
	futures map[wire.UUID]*memoryFuture
	keys    map[ownedKey]wire.UUID
	all     endedList
	byOwner map[string]*endedList // no list is empty

	subscribing sync.RWMutex
	subscribers map[string]map[*func(Completion)]struct{}
}

type ownedKey struct {
	owner string
	key   wire.UUID
}

type memoryFuture struct {
	id             wire.UUID
	owner          string
	key            wire.Opt[wire.UUID]
	result         []byte
	inAll, inOwned *list.Element // nil while it is pending
	expiry         *time.Timer
}

// An endedList holds futures that have ended, oldest first.
type endedList struct {
	list.List
	bytes int64
}

func (s *endedList) over(count int, bytes int64) bool {
	return count > 0 && s.Len() > count || bytes > 0 && s.bytes > bytes
}

func (s *memoryStore) Create(_ context.Context, e Entry) (wire.UUID, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.Key.Set {
		key := ownedKey{e.Owner, e.Key.Value}
		if id, ok := s.keys[key]; ok {
			return id, nil
		}
		s.keys[key] = e.ID
	}
	s.futures[e.ID] = &memoryFuture{id: e.ID, owner: e.Owner, key: e.Key}
	return e.ID, nil
}

func (s *memoryStore) Find(_ context.Context, owner string, key wire.UUID) (wire.UUID, bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id, found := s.keys[ownedKey{owner, key}]
	return id, found, nil
}

func (s *memoryStore) Renew(_ context.Context, ids []wire.UUID) (ended []wire.UUID, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		if f := s.futures[id]; f == nil || f.inAll != nil {
			ended = append(ended, id)
		}
	}
	return ended, nil
}

func (s *memoryStore) Complete(_ context.Context, c Completion, keep Retention) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.futures[c.ID]
	if f == nil || f.owner != c.Owner || f.inAll != nil {
		return false, nil
	}
	if c.ReleaseKey {
		s.releaseKey(f)
	}
	if !c.Discard {
		f.result = c.Result
	} else if !f.key.Set {
		delete(s.futures, f.id)
		return true, nil
	}
	owned := s.retain(f, keep.Age)
	for owned.over(keep.OwnerCount, keep.OwnerBytes) {
		s.evict(owned.Front().Value.(*memoryFuture))
	}
	for s.all.over(keep.Count, keep.Bytes) {
		s.evict(s.all.Front().Value.(*memoryFuture))
	}
	return true, nil
}

// retain adds f to the ended futures, and returns its owner's list.
func (s *memoryStore) retain(f *memoryFuture, age time.Duration) *endedList {
	owned := s.byOwner[f.owner]
	if owned == nil {
		owned = new(endedList)
		s.byOwner[f.owner] = owned
	}
	f.inAll, f.inOwned = s.all.PushBack(f), owned.PushBack(f)
	s.all.bytes += int64(len(f.result))
	owned.bytes += int64(len(f.result))
	if age > 0 {
		f.expiry = time.AfterFunc(age, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.futures[f.id] == f {
				s.evict(f)
			}
		})
	}
	return owned
}

func (s *memoryStore) evict(f *memoryFuture) {
	owned := s.byOwner[f.owner]
	s.all.Remove(f.inAll)
	s.all.bytes -= int64(len(f.result))
	owned.bytes -= int64(len(f.result))
	if owned.Remove(f.inOwned); owned.Len() == 0 {
		delete(s.byOwner, f.owner)
	}
	if f.result = nil; f.expiry != nil { // the runtime may hold a stopped timer for a while
		f.expiry.Stop()
	}
	s.releaseKey(f)
	delete(s.futures, f.id)
}

func (s *memoryStore) releaseKey(f *memoryFuture) {
	if f.key.Set {
		delete(s.keys, ownedKey{f.owner, f.key.Value})
		f.key.Set = false
	}
}

func (s *memoryStore) States(_ context.Context, owner string, ids []wire.UUID) ([]State, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	states := make([]State, len(ids))
	for i, id := range ids {
		switch f := s.futures[id]; {
		case f == nil:
		case f.owner != owner:
			states[i] = StateForeign
		case f.inAll == nil:
			states[i] = StatePending
		case f.result != nil:
			states[i] = StateEnded
		}
	}
	return states, nil
}

func (s *memoryStore) List(_ context.Context, owner string) (ids []wire.UUID, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if owned := s.byOwner[owner]; owned != nil {
		for e := owned.Front(); e != nil; e = e.Next() {
			if f := e.Value.(*memoryFuture); f.result != nil {
				ids = append(ids, f.id)
			}
		}
	}
	return ids, nil
}

func (s *memoryStore) Result(_ context.Context, owner string, id wire.UUID) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f := s.futures[id]; f != nil && f.owner == owner {
		return f.result, nil
	}
	return nil, nil
}

func (s *memoryStore) Notify(_ context.Context, c Completion) error {
	s.subscribing.RLock()
	defer s.subscribing.RUnlock()
	for receive := range s.subscribers[c.Owner] {
		(*receive)(c)
	}
	return nil
}

func (s *memoryStore) Subscribe(owner string, receive func(Completion)) func() {
	s.subscribing.Lock()
	defer s.subscribing.Unlock()
	if s.subscribers[owner] == nil {
		s.subscribers[owner] = map[*func(Completion)]struct{}{}
	}
	s.subscribers[owner][&receive] = struct{}{}
	return func() {
		s.subscribing.Lock()
		defer s.subscribing.Unlock()
		if delete(s.subscribers[owner], &receive); len(s.subscribers[owner]) == 0 {
			delete(s.subscribers, owner)
		}
	}
}
