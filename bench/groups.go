package main

import (
	"github.com/tensorbop/tensorbop/bench/internal/codecs"
	"github.com/tensorbop/tensorbop/bench/internal/files"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/kernels"
	"github.com/tensorbop/tensorbop/bench/internal/patches"
	"github.com/tensorbop/tensorbop/bench/internal/pipeline"
	"github.com/tensorbop/tensorbop/bench/internal/remotes"
	"github.com/tensorbop/tensorbop/bench/internal/transport"
)

// groups lists every group, in the order in which they run.
func groups() []harness.Group {
	return []harness.Group{
		// Between processes.
		files.Serve(),
		remotes.Group(),
		transport.Group(),
		transport.Embed(),
		pipeline.Group(),
		transport.Staging(),

		// Codecs.
		codecs.Decode(),
		codecs.Encode(),
		codecs.RoundTrip(),
		codecs.Bandwidth(),

		// Kernels.
		kernels.Convert(),
		kernels.Bounds(),

		// Files.
		files.Store(),
		patches.Group(),
	}
}
