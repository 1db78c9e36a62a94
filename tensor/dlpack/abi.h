// The memory layout of DLPack 1.x's DLManagedTensorVersioned, under names that
// cannot clash with a program's own copy of dlpack.h.
#ifndef TENSORBOP_DLPACK_ABI_H
#define TENSORBOP_DLPACK_ABI_H

#include <stdint.h>

typedef struct {
	void *data;
	int32_t device_type, device_id;
	int32_t ndim;
	uint8_t code, bits;
	uint16_t lanes;
	int64_t *shape, *strides; // in elements
	uint64_t byte_offset;
} tensorbop_tensor;

typedef struct tensorbop_managed {
	uint32_t major, minor;
	uintptr_t context; // a void* to C; ours holds a handle, which Go must not take for a pointer
	void (*deleter)(struct tensorbop_managed *);
	uint64_t flags;
	tensorbop_tensor tensor;
} tensorbop_managed;

// The deleter of exported tensors, written in Go.
void tensorbopDeleteExport(tensorbop_managed *);

// Go cannot call through a C function pointer.
static inline void tensorbop_call_deleter(tensorbop_managed *m) {
	if (m && m->deleter) m->deleter(m);
}

#endif
