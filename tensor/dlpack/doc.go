// Package dlpack exchanges tensors with C, and through it with numpy, PyTorch
// and others, without copying. It speaks version 1 of DLPack: each pointer here
// is a DLManagedTensorVersioned*. It needs cgo, and is empty without it.
//
// [Export] lends a tensor until its consumer calls the deleter. It keeps Go
// memory alive and pinned by itself; a mapping needs [WithMapping], and other
// memory must be left alone until the function given to [WithRelease] runs.
// [Import] borrows a tensor until [Imported.Close].
//
// # Hazards
//
// PyTorch ignores the read-only flag. Writing to an exported mapping, as any in-place
// operation does, ends the process with SIGSEGV: clone such a tensor first.
//
// C code gets no protection from a mapped file that shrinks: it faults.
package dlpack
