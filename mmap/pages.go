package mmap

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
)

// Advice tells the operating system how bytes will be read. It never changes
// them, and a system may ignore it.
type Advice uint8

const (
	// Normal restores the default read-ahead.
	Normal Advice = iota
	// Sequential reads far ahead, for a scan.
	Sequential
	// Random reads no more than is touched, for lookups in a file larger than memory.
	Random
	// WillNeed starts reading now.
	WillNeed
	// DontNeed takes the pages out of the process's resident set. They come back when touched.
	DontNeed
)

var systemAdvice = [...]vm.Advice{
	Normal: vm.Normal, Sequential: vm.Sequential, Random: vm.Random, WillNeed: vm.WillNeed, DontNeed: vm.DontNeed,
}

// Advise gives advice for part, a piece of [Mapping.Bytes], widened to whole pages.
func (m *Mapping) Advise(advice Advice, part []byte) error {
	if advice > DontNeed {
		return m.fail(fmt.Errorf("unknown advice %d", advice))
	}
	return m.withPages(part, func(pages []byte) error {
		if m.file == nil {
			return nil // DontNeed would zero a copy
		}
		return vm.Advise(pages, systemAdvice[advice])
	})
}

// Lock reads part, a piece of [Mapping.Bytes], into memory and keeps it there
// until the mapping is gone, so that reading it never waits for the disk. The
// error names the system's limit on locked memory, or is [ErrChanged]. A call that
// fails leaves earlier locks in place, and may have locked some of part.
func (m *Mapping) Lock(part []byte) error {
	return m.withPages(part, func(pages []byte) error {
		err := vm.Lock(pages)
		if err != nil && m.file != nil { // pages past a new end fail as the limit does
			return cmp.Or(m.stamp.check(m.file), err)
		}
		return err
	})
}

func (m *Mapping) withPages(part []byte, do func(pages []byte) error) error {
	if !m.Retain() {
		return m.fail(fs.ErrClosed)
	}
	defer m.Release()
	if len(part) == 0 {
		return nil
	}
	start := cast.Addr(part) - cast.Addr(m.data)
	if len(part) > len(m.data) || start > uintptr(len(m.data)-len(part)) {
		return m.fail(errors.New("the bytes are not part of this mapping"))
	}
	return m.fail(do(m.data[int(start)&^(vm.PageSize-1) : int(start)+len(part)]))
}
