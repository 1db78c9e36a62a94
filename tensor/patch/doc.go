// Package patch finds the exact difference between two versions of a set of tensors,
// and applies it. A training step that changes 1% of a model's values gives a patch of
// less than 1% of the model's size.
//
// A [Source] is one version: an open file, local or remote, or tensors in memory.
// [Diff] writes the patch between two of them, and [Open] reads one. [Patch.On] gives
// the result as another Source, which can be written to a file. [Patch.Apply] changes
// tensors in place, or one rank's slices of them, and reports which bytes changed.
//
// Patches work on bit patterns, so -0 and the payloads of NaNs survive. They carry
// metadata, keys and nulls, but not records. A patch names the digests of its base and
// its result, and a damaged patch or a wrong base is refused before anything changes.
// The digests are XXH3, which is no defence against forgery.
//
// docs/patch-format.md specifies the format.
package patch

import (
	"errors"

	"github.com/tensorbop/tensorbop/tensor/patch/internal/frame"
)

// The kinds of error, for errors.Is. A patch over a limit matches store.ErrLimit, and
// one of a later version errors.ErrUnsupported.
var (
	// ErrCorrupt reports bytes that are not a whole, valid patch.
	ErrCorrupt = frame.ErrCorrupt
	// ErrBase reports tensors that are not the ones that the patch was made from.
	ErrBase = errors.New("wrong base for the patch")
	// ErrLayout reports a change that [Patch.Apply] cannot make in place, such as a
	// tensor's new shape. [Patch.On] can make it.
	ErrLayout = errors.New("cannot be patched in place")
)
