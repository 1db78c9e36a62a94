package arena_test

import (
	"errors"
	"os"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
)

// driver logs the calls to its hooks, and fails the one named.
type driver struct {
	pages arena.Pages
	calls []string
	fail  string
}

var errDriver = errors.New("driver error")

func (d *driver) call(name string) error {
	d.calls = append(d.calls, name)
	if name == d.fail {
		return errDriver
	}
	return nil
}

func (d *driver) hooks() arena.Hooks {
	return arena.Hooks{
		Alloc: func(size int) (unsafe.Pointer, error) {
			if err := d.call("Alloc"); err != nil {
				return nil, err
			}
			b, err := d.pages.Alloc(size, 1)
			return unsafe.Pointer(&b[0]), err
		},
		Free: func(p unsafe.Pointer) error {
			return errors.Join(d.call("Free"), d.pages.Free(cast.Foreign(p, 1)))
		},
		Register:   func(unsafe.Pointer, int) error { return d.call("Register") },
		Unregister: func(unsafe.Pointer, int) error { return d.call("Unregister") },
	}
}

func TestHooksRunInOrderAndFailuresUnwind(t *testing.T) {
	for fail, want := range map[string][]string{
		"":           {"Alloc", "Register", "Unregister", "Free"},
		"Alloc":      {"Alloc"},
		"Register":   {"Alloc", "Register", "Free"},
		"Unregister": {"Alloc", "Register", "Unregister"},
		"Free":       {"Alloc", "Register", "Unregister", "Free"},
	} {
		d := &driver{fail: fail}
		foreign, err := arena.NewForeign(d.hooks())
		require.NoError(t, err)
		ring, err := arena.NewRing(2, 100, arena.WithAllocator(foreign))
		if err == nil {
			err = ring.Close()
		}
		require.Equal(t, want, d.calls)
		if fail == "" {
			require.NoError(t, err)
			continue
		}
		require.ErrorIs(t, err, errDriver)
		require.ErrorContains(t, err, "the "+fail+" hook")
	}
}

func TestForeignDescribesItsPages(t *testing.T) {
	hooks := new(driver).hooks()
	hooks.Alloc, hooks.Free, hooks.Pages = nil, nil, arena.NewPages(arena.WithLock())
	foreign, err := arena.NewForeign(hooks)
	require.NoError(t, err)
	b, err := foreign.Alloc(10, 1)
	require.NoError(t, err)
	info, err := foreign.Describe(b[7:])
	require.NoError(t, err)
	require.GreaterOrEqual(t, info.Align, os.Getpagesize())
	require.Equal(t, arena.Info{Size: os.Getpagesize(), Align: info.Align, Locked: true, Registered: true, Offset: 7}, info)

	require.ErrorContains(t, foreign.Free(make([]byte, 10)), "not from this allocator")
	require.NoError(t, foreign.Free(b))
	require.ErrorContains(t, foreign.Free(b), "was freed")
	_, err = hooks.Pages.Describe(b)
	require.ErrorContains(t, err, "was freed")
}

func TestWrongHooksAreRefused(t *testing.T) {
	all := new(driver).hooks()
	for _, hooks := range []arena.Hooks{
		{Alloc: all.Alloc}, {Unregister: all.Unregister}, {Alloc: all.Alloc, Free: all.Free, Pages: arena.NewPages()},
	} {
		_, err := arena.NewForeign(hooks)
		require.ErrorContains(t, err, "arena: Hooks")
	}
	all.Alloc = func(int) (unsafe.Pointer, error) { return nil, nil }
	foreign, err := arena.NewForeign(all)
	require.NoError(t, err)
	_, err = foreign.Alloc(1, 1)
	require.ErrorContains(t, err, "returned nil")
}
