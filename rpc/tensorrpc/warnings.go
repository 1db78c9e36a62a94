package tensorrpc

import (
	"github.com/tensorbop/tensorbop/internal/retype"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/selection"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// watchesConversion reports whether anyone would hear what a conversion does to the
// values, which it takes a further pass over the converted bytes to find.
func (c *config) watchesConversion() bool { return c.warn != nil && c.dtype != "" }

// warnUnconverted names the tensors that WithDType must leave as they are.
func (c *config) warnUnconverted(l *Listing) {
	if c.begun || !c.watchesConversion() {
		return
	}
	c.begun = true
	for _, t := range l.Tensors {
		if retype.Unsupported(t.DType) {
			c.warn(retype.UnsupportedWarning(t.Name, t.DType))
		}
	}
}

// warnConverted gives the warnings in the flags of a shard of t, each once for t.
func (c *config) warnConverted(t store.Info, flags selection.Flags) {
	if c.warned == nil {
		c.warned = map[string]selection.Flags{}
	}
	flags &^= c.warned[t.Name]
	c.warned[t.Name] |= flags
	if flags&selection.Overflowed != 0 {
		c.warnf("tensor %q has values too large for %v, which became infinite or NaN", t.Name, t.DType)
	}
	if flags&selection.Flushed != 0 {
		c.warnf("%s", retype.FlushedWarning(t.Name, t.DType))
	}
	if flags&selection.Unscaled != 0 {
		c.warnf("%s", retype.UnscaledWarning(t.Name, t.DType))
	}
}
