package mmap_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/tensorbop/tensorbop/mmap"
)

func Example() {
	m, err := mmap.Open("testdata/hello.txt")
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()

	var words int
	err = mmap.Guard(func() error { // a fault in here becomes an error
		words = len(bytes.Fields(m.Bytes()))
		return m.Unchanged() // and so does an overwrite in place
	})
	fmt.Println(words, err)
	// Output: 3 <nil>
}

func ExampleMapping_Retain() {
	m, err := mmap.Open("testdata/hello.txt")
	if err != nil {
		log.Fatal(err)
	}
	if m.Retain() { // a request starts
		m.Close() // the file is swapped out meanwhile
		fmt.Printf("%s\n", m.Bytes()[:5])
		m.Release() // the request ends, and this unmaps
	}
	fmt.Println(m.Retain())
	// Output:
	// hello
	// false
}
