// Package store opens and writes tensor files: safetensors (sharded too), npy,
// npz, GGUF, embeddings as text, and its own format, .tbop, which adds
// checksums, row keys, nulls and records of any Bebop type.
//
// [Open] maps a file and reads only its index, so it takes the same time at any
// size. [File.Tensor] returns a whole tensor as a view of the mapping. A [Table]
// fetches rows by number, and [Lookup] and [GatherKeys] by key. [Live] swaps in
// a new version of a file under running lookups. [Create], [Write] and [Convert]
// replace a file atomically: a crash leaves the old file or the new one.
//
// The columns of a table are tensors that share one key index. [CreateTable] writes
// them, and [LookupColumns] reads them and tells a missing key from a null.
//
// # Hazards
//
// A view is valid until the file is closed, and using it later crashes the
// program. Where another goroutine may close the file, hold a reference with
// [File.Retain] or [Live.Acquire]. Views are read-only.
//
// If the file shrinks or the disk fails, this package's own reads return an
// error; wrap your reads of a view in [mmap.Guard] for the same. A file that is
// overwritten in place changes under its views without any fault, and a block
// whose checksum has passed is not checked again: publish by renaming, as the
// writers here do, and call [File.Unchanged] to find out if someone did not.
package store
