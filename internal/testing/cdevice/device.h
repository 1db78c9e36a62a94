#pragma once

#include <stddef.h>
#include <stdint.h>

typedef struct device device;

// What the device's thread saw.
typedef struct {
	uintptr_t address_bits; // the OR of every source address
	size_t copies;
	size_t reordered; // copies done while an earlier one was waiting
} device_report;

void *device_host_alloc(size_t size);
void device_host_free(void *p);
long device_host_blocks(void);

device *device_start(void *memory, size_t depth, size_t batch, uintptr_t owner);
void device_copy(device *d, size_t offset, const void *source, size_t size, uintptr_t token);
device_report device_stop(device *d);
