package mmap

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
)

// ErrFault reports that mapped memory could not be read.
var ErrFault = errors.New("mmap: memory fault: the file was truncated, its storage failed, or its mapping is closed")

// Guard calls f and returns its error. If f faults on mapped memory, or returns
// the error that a system call gives for such memory, Guard returns [ErrFault].
// Other panics pass through, a nil dereference among them.
//
// A fault stops f as a panic does: only its deferred calls run. Guard covers
// the calling goroutine and its Go and assembly code, not goroutines that f
// starts, nor C code. It allocates nothing unless there is a fault.
func Guard(f func() error) (err error) {
	was := debug.SetPanicOnFault(true)
	defer func() {
		debug.SetPanicOnFault(was)
		if p := recover(); p != nil {
			err = faultError(p)
		}
	}()
	if err = f(); err != nil && errors.Is(err, errBadAddress) && !errors.Is(err, ErrFault) {
		err = fmt.Errorf("%w (%w)", ErrFault, err)
	}
	return err
}

func faultError(p any) error {
	fault, ok := p.(interface {
		runtime.Error
		Addr() uintptr
	})
	if !ok {
		panic(p)
	}
	return fmt.Errorf("%w (address %#x)", ErrFault, fault.Addr())
}
