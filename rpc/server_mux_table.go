package rpc

import "iter"

// A streamTable holds the streams of a multiplexed connection by their ids. Clients
// count ids upward, so nearly every stream finds its own slot free, and needs no hashing.
type streamTable struct {
	slots  [maxShared]*muxStream
	others map[uint32]*muxStream // those whose slot was taken
	count  int
}

func (t *streamTable) slot(id uint32) **muxStream { return &t.slots[id/2%uint32(len(t.slots))] }

// get returns the stream with this id, or nil.
func (t *streamTable) get(id uint32) *muxStream {
	if s := *t.slot(id); s != nil && s.id == id {
		return s
	}
	if len(t.others) == 0 {
		return nil
	}
	return t.others[id]
}

// add adds a stream whose id is not in use.
func (t *streamTable) add(s *muxStream) {
	t.count++
	switch slot := t.slot(s.id); {
	case *slot == nil:
		*slot = s
	case t.others == nil:
		t.others = map[uint32]*muxStream{s.id: s}
	default:
		t.others[s.id] = s
	}
}

// remove reports whether s was in the table.
func (t *streamTable) remove(s *muxStream) bool {
	switch slot := t.slot(s.id); s {
	case *slot:
		*slot = nil
	case t.others[s.id]:
		delete(t.others, s.id)
	default:
		return false
	}
	t.count--
	return true
}

// live yields the streams whose calls are queued or running.
func (t *streamTable) live() iter.Seq[*muxStream] {
	return func(yield func(*muxStream) bool) {
		for _, s := range t.slots {
			if s != nil && s.live && !yield(s) {
				return
			}
		}
		for _, s := range t.others {
			if s.live && !yield(s) {
				return
			}
		}
	}
}
