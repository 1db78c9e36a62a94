package tensorrpc

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

// Servers swap a table at different moments, and until every partition of the new build
// is being served, clients need the old one. So a server that holds only some partitions
// keeps up to maxKeptBuilds replaced builds of each table, each until no lookup has named
// it for keptBuildTime.
const (
	maxKeptBuilds = 2
	keptBuildTime = 5 * time.Minute
)

// A keptBuild is a catalogue of one replaced table.
type keptBuild struct {
	*catalog.Partitioned
	set      *catalog.Set
	replaced time.Time
	used     atomic.Int64 // when a lookup last named it, in nanoseconds after replaced
	expiry   *time.Timer
}

func (k *keptBuild) touch() { k.used.Store(int64(time.Since(k.replaced))) }

func (k *keptBuild) lastUsed() time.Time { return k.replaced.Add(time.Duration(k.used.Load())) }

func (k *keptBuild) drop() {
	k.expiry.Stop()
	k.set.Release()
}

// keepBuilds updates s.kept as next replaces old, either of which may be nil. It returns
// the builds to drop once s.mu, which it needs held, is unlocked.
func (s *Service) keepBuilds(old, next *catalog.Set) (dropped []*keptBuild) {
	succeeded := func(p *catalog.Partitioned) bool {
		return next != nil && slices.ContainsFunc(next.Partitioned, func(n *catalog.Partitioned) bool { return n.Build != p.Build && n.SameTable(p) })
	}
	earlier := s.kept
	s.kept = nil
	for i := 0; old != nil && i < len(old.Partitioned); i++ {
		if p := old.Partitioned[i]; len(p.Held) < p.Count && succeeded(p) {
			s.keep(p)
		}
	}
	// A build that clients still use outlasts those that they never moved to.
	slices.SortFunc(earlier, func(a, b *keptBuild) int { return b.lastUsed().Compare(a.lastUsed()) })
	for _, k := range earlier {
		rivals := slices.DeleteFunc(slices.Clone(s.kept), func(other *keptBuild) bool { return !other.SameTable(k.Partitioned) })
		if succeeded(k.Partitioned) && len(rivals) < maxKeptBuilds {
			s.kept = append(s.kept, k)
		} else {
			dropped = append(dropped, k)
		}
	}
	slices.SortStableFunc(s.kept, func(a, b *keptBuild) int { return b.replaced.Compare(a.replaced) })
	return dropped
}

func (s *Service) keep(p *catalog.Partitioned) {
	set, err := catalog.New(context.Background(), catalog.Parts{Files: []*store.File{p.File}})
	if err != nil {
		return // it cannot fail: the old catalogue holds the same file
	}
	k := &keptBuild{Partitioned: p, set: set, replaced: time.Now()}
	k.expiry = time.AfterFunc(keptBuildTime, func() { s.expire(k) })
	s.kept = append(s.kept, k)
}

func (s *Service) expire(k *keptBuild) {
	s.mu.Lock()
	at, left := slices.Index(s.kept, k), keptBuildTime-time.Since(k.lastUsed())
	if at >= 0 && left > 0 {
		k.expiry.Reset(left)
	} else if at >= 0 {
		s.kept = slices.Delete(s.kept, at, at+1)
		defer k.drop()
	}
	s.mu.Unlock()
}

// acquireBuild is acquire for the catalogue that has a build of a partitioned table. The
// empty name means the current catalogue.
func (s *Service) acquireBuild(build string) (*catalog.Set, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.current == nil {
		return nil, errClosed
	}
	if s.feed.waiting.Load() {
		return nil, errWaiting
	}
	set := s.current
	if build != "" && set.PartitionedAs(build) == nil {
		at := slices.IndexFunc(s.kept, func(k *keptBuild) bool { return k.Build == build })
		if at < 0 {
			return nil, rpc.Errorf(rpc.FailedPrecondition, "the table has changed: this server does not have build %.80s", build)
		}
		s.kept[at].touch()
		set = s.kept[at].set
	}
	set.Retain()
	return set, nil
}

// checkBuild refuses a lookup that names one table's build and another table's columns.
func checkBuild(c *catalog.Set, req *msg.LookupRequest) error {
	if req.Build.Value == "" || len(req.Columns) == 0 {
		return nil
	}
	if !slices.Contains(c.PartitionedAs(req.Build.Value).Columns, req.Columns[0]) {
		return fmt.Errorf("%w in that build: %.200q", store.ErrNoTensor, req.Columns[0])
	}
	return nil
}

func (h handlers) Partitions(ctx context.Context, _ *msg.PartitionsRequest) (*msg.PartitionsResponse, error) {
	h.mu.RLock()
	if h.current == nil {
		h.mu.RUnlock()
		return nil, errClosed
	}
	tables := slices.Clone(h.current.Partitioned)
	for _, k := range h.kept {
		tables = append(tables, k.Partitioned)
	}
	h.mu.RUnlock()

	res, access := new(msg.PartitionsResponse), h.access(ctx)
	for i, p := range tables {
		t := msg.HeldTable{Build: wire.Some(p.Build), Count: wire.Some(uint32(p.Count)), Keys: wire.Some(p.Keys.String())}
		t.Columns = slices.DeleteFunc(slices.Clone(p.Columns), func(name string) bool { return !access.Allows(name) })
		for _, index := range p.Held {
			t.Held = append(t.Held, uint32(index))
		}
		for _, newer := range tables[:i] {
			if newer.SameTable(p) {
				t.Age = wire.Some(t.Age.Value + 1)
			}
		}
		if len(t.Columns) > 0 {
			res.Tables = append(res.Tables, t)
		}
	}
	return res, nil
}
