package rpc

import "math"

// A callTable holds the calls that wait on a multiplexed connection. It hands out
// their stream ids, and so needs no hashing: it skips an id whose slot is taken.
type callTable struct {
	slots  [2 * maxShared]callSlot
	count  int
	lastID uint32
}

type callSlot struct {
	id   uint32
	call *clientCall
}

func (t *callTable) slot(id uint32) *callSlot { return &t.slots[id/2%uint32(len(t.slots))] }

// add gives c a new odd id, unless the connection is full or has used up its ids.
func (t *callTable) add(c *clientCall) (id uint32, ok bool) {
	for t.count < maxShared && t.lastID < math.MaxUint32 {
		t.lastID = (t.lastID + 1) | 1
		if slot := t.slot(t.lastID); slot.call == nil {
			slot.id, slot.call = t.lastID, c
			t.count++
			return t.lastID, true
		}
	}
	return 0, false
}

// get returns the call with this id, or nil.
func (t *callTable) get(id uint32) *clientCall {
	if slot := t.slot(id); slot.id == id {
		return slot.call
	}
	return nil
}

// remove removes a call that get has found.
func (t *callTable) remove(id uint32) {
	t.slot(id).call = nil
	t.count--
}
