// Package kernels holds the groups convert and bounds, which time the batch
// kernels on each CPU path.
package kernels

import (
	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// A size is a number of elements, with its name in a workload.
type size struct {
	name string
	n    int
}

// onEachPath returns c as "tensorbop", on the path that the CPU gets by default,
// and as "tensorbop-PATH" on each slower one.
func onEachPath(c harness.Contender) []harness.Contender {
	var all []harness.Contender
	for _, p := range asm.Paths() {
		name := "tensorbop"
		if len(all) > 0 {
			name += "-" + p.String()
		}
		all = append(all, harness.Contender{
			Name:  name,
			Check: func() error { return on(p, c.Check) },
			Run:   func(n int) error { return on(p, func() error { return c.Run(n) }) },
		})
	}
	return all
}

func on(p asm.Path, f func() error) error {
	defer asm.Use(asm.Current()) //nolint:errcheck // the current path is always available
	if err := asm.Use(p); err != nil {
		return err
	}
	return f()
}
