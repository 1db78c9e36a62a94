package tensorrpc

import (
	"sync"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/shard"
)

// A readAhead fills a Stream from a remote file. Shards land in the ring's slots as far as
// it has free ones. Those beyond wait in the file's read-ahead memory, and are copied.
type readAhead struct {
	shards *selection.Shards
	layout *shard.Layout
	ring   *arena.Ring // or nil

	// Slots go to shards strictly in order, or a later shard could hold the slot for
	// which the consumer waits.
	mu      sync.Mutex
	slots   []arena.Slot // of the next shards to be received
	placed  int64        // the first shard that has had no slot
	waiting bool         // the consumer is waiting for that shard's slot
}

// startReadAhead makes the stream read through plan.
func (s *Stream) startReadAhead(plan *selection.Plan) {
	s.ahead = &readAhead{layout: s.layout, ring: s.config.ring}
	s.ahead.shards = plan.Shards(s.ctx, s.layout, 0, s.layout.Count, s.ahead.memoryOf)
}

// memoryOf returns the slot of shard n, if the ring has one for it and all before it.
func (a *readAhead) memoryOf(n int64) []byte {
	if a.ring == nil {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for !a.waiting && a.layout.At(a.placed).Size <= a.ring.SlotSize() {
		slot, ok := a.ring.TryAcquire()
		if !ok {
			break
		}
		a.slots = append(a.slots, slot)
		if a.placed++; a.placed > n {
			return slot.Bytes()
		}
	}
	return nil
}

// receiveAhead is the work of Receive for one shard.
func (s *Stream) receiveAhead(out *Shard, span shard.Span) error {
	data, flags, err := s.ahead.shards.Next(span)
	if err != nil {
		return preferChange(err, s.source.finish)
	}
	if flags != 0 {
		s.config.warnConverted(s.listing.Tensors[span.Tensor], flags)
	}
	switch {
	case s.config.ring != nil:
		err = s.takeSlot(out, span.Size)
	case s.config.arena != nil: // which the consumer may reset between two shards
		err = s.place(out, span.Size)
	default:
		out.Data = data
	}
	if err == nil && &out.Data[0] != &data[0] {
		copy(out.Data, data)
	}
	return err
}

// takeSlot gives out the slot that was set aside for it, or else waits for one.
func (s *Stream) takeSlot(out *Shard, size int) error {
	a := s.ahead
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.slots) > 0 {
		out.Slot, a.slots = a.slots[0], a.slots[1:]
		out.Data = out.Slot.Bytes()[:size:size]
		return nil
	}
	a.waiting = true
	a.mu.Unlock()
	err := s.place(out, size)
	a.mu.Lock()
	a.placed, a.waiting = a.placed+1, err != nil
	return err
}

func (a *readAhead) close() {
	a.shards.Close()
	for _, slot := range a.slots {
		_ = slot.Release() // it is held
	}
}
