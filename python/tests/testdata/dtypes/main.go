// Command dtypes prints the name of every dtype that the Go library knows.
package main

import (
	"fmt"

	"github.com/tensorbop/tensorbop/tensor"
)

func main() {
	for _, dtype := range tensor.DTypes() {
		fmt.Println(dtype)
	}
}
