package main

import (
	"fmt"
	"runtime"
	"time"

	"github.com/klauspost/cpuid/v2"

	"github.com/tensorbop/tensorbop/asm"
)

// caption says where and when this run was made.
func caption() string {
	mode := ""
	if *quickFlag {
		mode = ", with `-quick`"
	}
	return fmt.Sprintf("*Measured on %s%s: %d cores, %s (family %d, model %d; path %v), %s/%s, %s.*",
		time.Now().Format(time.DateOnly), mode, runtime.NumCPU(), cpuid.CPU.BrandName, cpuid.CPU.Family, cpuid.CPU.Model,
		asm.Current(), runtime.GOOS, runtime.GOARCH, runtime.Version())
}
