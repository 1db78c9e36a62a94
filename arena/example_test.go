package arena_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"strings"
	"unsafe"

	"github.com/tensorbop/tensorbop/arena"
)

func Example() {
	a := arena.New(arena.WithAlign(128), arena.WithMaxSize(64<<20))
	defer a.Close()
	for _, n := range []int{1024, 768} {
		a.Reset() // the last round's slice is invalid from here on
		v, err := arena.Make[float32](a, n)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(len(v), "values;", a.Size(), "bytes held")
	}
	// Output:
	// 1024 values; 4096 bytes held
	// 768 values; 4096 bytes held
}

type Hit struct {
	Key   string
	Score float32
}

var hits = arena.NewSlab[Hit]()

func ExampleSlab() {
	a := arena.New()
	best, err := hits.Make(a, 2)
	if err != nil {
		log.Fatal(err)
	}
	best[0], best[1] = Hit{"cat", 0.9}, Hit{"dog", 0.7}
	fmt.Println(best)
	// Output: [{cat 0.9} {dog 0.7}]
}

func ExamplePages_Describe() {
	pages := arena.NewPages(arena.WithLock())
	a := arena.New(arena.WithAllocator(pages))
	defer a.Close()
	b, err := a.Alloc(64<<10, 0)
	if err != nil {
		log.Fatal(err) // names RLIMIT_MEMLOCK, if that is the cause
	}
	info, err := pages.Describe(b)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(info.Size, info.Locked)
	// Output: 65536 true
}

// With CUDA, the hooks would call cudaHostRegister and cudaHostUnregister.
func ExampleNewForeign() {
	pinned, err := arena.NewForeign(arena.Hooks{
		Register: func(_ unsafe.Pointer, size int) error {
			fmt.Println("register", size)
			return nil
		},
		Unregister: func(_ unsafe.Pointer, size int) error {
			fmt.Println("unregister", size)
			return nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	ring, err := arena.NewRing(4, 1<<20, arena.WithAllocator(pinned))
	if err != nil {
		log.Fatal(err)
	}
	defer ring.Close()
	// Output:
	// register 4194304
	// unregister 4194304
}

func ExampleRing() {
	ctx := context.Background()
	ring, err := arena.NewRing(2, 4, arena.WithAlign(256))
	if err != nil {
		log.Fatal(err)
	}
	defer ring.Close()

	filled := make(chan arena.Slot, ring.Slots())
	defer close(filled)
	go func() { // the consumer: a device, in real use
		for slot := range filled {
			fmt.Printf("%s\n", slot.Bytes())
			if err := slot.Release(); err != nil {
				log.Fatal(err)
			}
		}
	}()

	source := strings.NewReader("abcdefghijkl")
	for source.Len() > 0 {
		slot, err := ring.Acquire(ctx) // waits while both slots are held
		if err != nil {
			log.Fatal(err)
		}
		if _, err := io.ReadFull(source, slot.Bytes()); err != nil {
			log.Fatal(err)
		}
		filled <- slot
	}
	if err := ring.Wait(ctx); err != nil {
		log.Fatal(err)
	}
	// Output:
	// abcd
	// efgh
	// ijkl
}
