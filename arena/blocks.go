package arena

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
)

// Info tells what an allocator really got for one block.
type Info struct {
	// Size is the whole block's, in bytes.
	Size int
	// Align is the largest power of two, up to 1 GiB, that divides its address.
	Align int
	// Huge is how many of its bytes lie on huge pages at this moment.
	Huge int
	// Reserved tells whether those come from the reserved pool, and so stay huge.
	Reserved bool
	// Locked tells whether the block was locked by [WithLock].
	Locked bool
	// Registered tells whether it passed through [Hooks].Register.
	Registered bool
	// File is the block's memfd, or nil. It is closed when the block is freed.
	File *os.File
	// Offset is where the bytes that were asked about start in the block, and so in File.
	Offset int
}

var errForeignBlock = errors.New("arena: the memory is not from this allocator, or was freed")

// A block is memory that an allocator has handed out.
type block struct {
	data []byte
	info Info
	free func() error
}

// blocks is the set that an allocator has handed out. It turns a wrong or
// second Free, which would unmap someone else's memory, into an error.
type blocks struct {
	mu   sync.Mutex
	live map[uintptr]block
}

func (s *blocks) add(b block) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.live == nil {
		s.live = map[uintptr]block{}
	}
	s.live[cast.Addr(b.data)] = b
	return b.data
}

func (s *blocks) free(data []byte) error {
	s.mu.Lock()
	b, ok := s.live[cast.Addr(data)]
	delete(s.live, cast.Addr(data))
	s.mu.Unlock()
	if !ok {
		return errForeignBlock
	}
	return b.free()
}

// holding returns the block in which part starts. It searches only if that is not
// at the block's own start.
func (s *blocks) holding(part []byte) (block, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b, ok := s.live[cast.Addr(part)]; ok {
		return b, true
	}
	for addr, b := range s.live {
		if cast.Addr(part)-addr < uintptr(len(b.data)) {
			return b, true
		}
	}
	return block{}, false
}

func (s *blocks) describe(part []byte) (Info, error) {
	b, ok := s.holding(part)
	if !ok {
		return Info{}, errForeignBlock
	}
	addr, info := cast.Addr(b.data), b.info
	info.Size, info.Align = len(b.data), int(min(addr&-addr, maxAlign))
	info.Offset = int(cast.Addr(part) - addr)
	if info.Reserved {
		info.Huge = info.Size
		return info, nil
	}
	var err error
	if info.Huge, err = vm.HugeBytes(b.data); err != nil {
		return Info{}, fmt.Errorf("arena: count huge pages: %w", err)
	}
	return info, nil
}
