package wire

import (
	"cmp"
	"iter"
	"slices"
)

// Entry is one key and value of a [Map].
type Entry[K comparable, V any] struct {
	Key   K
	Value V
}

// Map is a Bebop map: its entries in wire order. Decoding one hashes nothing,
// and lookups are linear, so convert a large one with [Map.ToMap]. When a key
// repeats, its last entry counts.
type Map[K comparable, V any] []Entry[K, V]

// MapOf returns the entries of m sorted by key, so that equal maps encode to
// equal bytes. It returns nil for a nil map.
func MapOf[K cmp.Ordered, V any](m map[K]V) Map[K, V] {
	return MapOfFunc(m, cmp.Compare[K])
}

// MapOfFunc is [MapOf] for keys that need a comparison function, such as
// [UUID.Compare].
func MapOfFunc[K comparable, V any](m map[K]V, compare func(a, b K) int) Map[K, V] {
	if m == nil {
		return nil
	}
	entries := make(Map[K, V], 0, len(m))
	for k, v := range m {
		entries = append(entries, Entry[K, V]{k, v})
	}
	slices.SortFunc(entries, func(a, b Entry[K, V]) int { return compare(a.Key, b.Key) })
	return entries
}

// Get returns the value of key, and whether there is one.
func (m Map[K, V]) Get(key K) (V, bool) {
	if i := m.index(key); i >= 0 {
		return m[i].Value, true
	}
	var zero V
	return zero, false
}

// Set replaces the value of key, or appends an entry.
func (m *Map[K, V]) Set(key K, value V) {
	if i := m.index(key); i >= 0 {
		(*m)[i].Value = value
		return
	}
	*m = append(*m, Entry[K, V]{key, value})
}

// Delete removes every entry of key.
func (m *Map[K, V]) Delete(key K) {
	*m = slices.DeleteFunc(*m, func(e Entry[K, V]) bool { return e.Key == key })
}

// All yields each key once, with its value, in wire order. It allocates for a
// map of more than 32 entries; ranging over the slice does not, but shows
// repeated keys.
func (m Map[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		var last map[K]int
		if len(m) > 32 {
			last = make(map[K]int, len(m))
			for i := range m {
				last[m[i].Key] = i
			}
		}
		for i := range m {
			at, indexed := last[m[i].Key]
			if !indexed {
				at = m.index(m[i].Key)
			}
			if at == i && !yield(m[i].Key, m[i].Value) {
				return
			}
		}
	}
}

// ToMap returns the entries as a Go map, or nil if m is nil. Keys and values
// that are views remain views: a string key must not change while in the map.
func (m Map[K, V]) ToMap() map[K]V {
	if m == nil {
		return nil
	}
	out := make(map[K]V, len(m))
	for i := range m {
		out[m[i].Key] = m[i].Value
	}
	return out
}

func (m Map[K, V]) index(key K) int {
	for i := len(m) - 1; i >= 0; i-- {
		if m[i].Key == key {
			return i
		}
	}
	return -1
}
