package route

import (
	"cmp"
	"maps"
	"slices"
)

// A view is what the servers hold. It never changes.
type view struct {
	// builds are in order of preference: those whose every partition has a live holder,
	// and among them the newest.
	builds []*build
	// plain stands for tensors that are not partitioned, of which each server is a replica.
	plain *build
	// unsplit is plain for just the servers that hold no partitions. They may have a later
	// version of a table that was partitioned.
	unsplit *build
}

type build struct {
	Table           // without Held
	holders [][]int // the servers of each partition, whether up or down
	columns map[string]bool
	whole   bool
}

// newView combines what the servers have said. Between builds of which no server
// knows the order, it keeps the order of the previous view.
func newView(servers []server, previous *view) *view {
	v := &view{plain: plainBuild(), unsplit: plainBuild()}
	builds := map[string]*build{}
	for i := range servers {
		v.plain.holders[0] = append(v.plain.holders[0], i)
		if s := &servers[i]; s.known && s.err == nil && len(s.tables) == 0 {
			v.unsplit.holders[0] = append(v.unsplit.holders[0], i)
		}
		for _, t := range servers[i].tables {
			if builds[t.Build] == nil {
				builds[t.Build] = &build{
					Table:   Table{Build: t.Build, Count: t.Count, Keys: t.Keys},
					holders: make([][]int, t.Count), columns: map[string]bool{},
				}
			}
			builds[t.Build].add(t, i, servers[i].err == nil)
		}
	}
	for _, b := range builds {
		b.whole = !slices.ContainsFunc(b.holders, func(holders []int) bool {
			return !slices.ContainsFunc(holders, func(i int) bool { return servers[i].err == nil })
		})
	}
	v.builds = slices.SortedFunc(maps.Values(builds), func(a, b *build) int {
		return cmp.Or(trueFirst(a.whole, b.whole), a.Age-b.Age, previous.place(a)-previous.place(b), cmp.Compare(a.Build, b.Build))
	})
	return v
}

func plainBuild() *build { return &build{Table: Table{Count: 1}, holders: make([][]int, 1)} }

func (b *build) add(t Table, server int, up bool) {
	if t.Count != b.Count || t.Keys != b.Keys {
		return // not the build that it claims to be
	}
	if up {
		b.Age = max(b.Age, t.Age) // one server that has replaced it shows that it is old
	}
	for _, name := range t.Columns {
		b.columns[name] = true
	}
	for _, p := range t.Held {
		b.holders[p] = append(b.holders[p], server)
	}
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// place returns where v has the build of b's name, or a place after the last.
func (v *view) place(b *build) int {
	if i := slices.IndexFunc(v.builds, func(other *build) bool { return other.Build == b.Build }); i >= 0 {
		return i
	}
	return len(v.builds)
}

// candidates returns the builds that have all of columns, best first. No columns mean
// those of the servers' one table.
func (v *view) candidates(columns []string) (builds []*build, err error) {
	for _, b := range v.builds {
		if len(columns) == 0 && !b.sharesColumn(v.builds[0]) {
			return nil, ErrAmbiguous
		}
		if !slices.ContainsFunc(columns, func(name string) bool { return !b.columns[name] }) {
			builds = append(builds, b)
		}
	}
	if builds == nil {
		builds = append(builds, v.plain)
	} else if len(v.unsplit.holders[0]) > 0 {
		builds = append(builds, v.unsplit)
	}
	return builds, nil
}

func (b *build) sharesColumn(other *build) bool {
	for name := range b.columns {
		if other.columns[name] {
			return true
		}
	}
	return b == other
}
