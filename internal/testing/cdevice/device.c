//go:build cgo && unix

#include "device.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "_cgo_export.h"

// Host memory is skewed off malloc's alignment, so that no test passes by luck.
enum { skew = 8 };

static atomic_long host_blocks;

void *device_host_alloc(size_t size) {
	char *p = malloc(size + skew);
	if (p == NULL) {
		return NULL;
	}
	host_blocks++;
	return p + skew;
}

void device_host_free(void *p) {
	host_blocks--;
	free((char *)p - skew);
}

long device_host_blocks(void) { return host_blocks; }

typedef struct {
	const void *source;
	size_t offset, size;
	uintptr_t token;
} job;

struct device {
	pthread_t thread;
	pthread_mutex_t mu;
	pthread_cond_t changed;
	char *memory;
	uintptr_t owner;
	size_t batch, waiting;
	int stopping;
	device_report report;
	job jobs[];
};

// run waits for a batch of jobs, then does them newest first until none is left.
static void *run(void *arg) {
	device *d = arg;
	pthread_mutex_lock(&d->mu);
	while (!d->stopping || d->waiting > 0) {
		if (!d->stopping && d->waiting < d->batch) {
			pthread_cond_wait(&d->changed, &d->mu);
			continue;
		}
		while (d->waiting > 0) {
			job j = d->jobs[--d->waiting];
			d->report.address_bits |= (uintptr_t)j.source;
			d->report.copies++;
			d->report.reordered += d->waiting > 0;
			pthread_mutex_unlock(&d->mu);
			memcpy(d->memory + j.offset, j.source, j.size);
			cdeviceCopied(d->owner, j.token);
			pthread_mutex_lock(&d->mu);
		}
	}
	pthread_mutex_unlock(&d->mu);
	return NULL;
}

device *device_start(void *memory, size_t depth, size_t batch, uintptr_t owner) {
	device *d = calloc(1, sizeof(device) + depth * sizeof(job));
	if (d == NULL) {
		return NULL;
	}
	d->memory = memory;
	d->batch = batch;
	d->owner = owner;
	pthread_mutex_init(&d->mu, NULL);
	pthread_cond_init(&d->changed, NULL);
	if (pthread_create(&d->thread, NULL, run, d) != 0) {
		free(d);
		return NULL;
	}
	return d;
}

void device_copy(device *d, size_t offset, const void *source, size_t size, uintptr_t token) {
	pthread_mutex_lock(&d->mu);
	d->jobs[d->waiting++] = (job){source, offset, size, token};
	pthread_cond_signal(&d->changed);
	pthread_mutex_unlock(&d->mu);
}

device_report device_stop(device *d) {
	pthread_mutex_lock(&d->mu);
	d->stopping = 1;
	pthread_cond_signal(&d->changed);
	pthread_mutex_unlock(&d->mu);
	pthread_join(d->thread, NULL);
	device_report report = d->report;
	pthread_cond_destroy(&d->changed);
	pthread_mutex_destroy(&d->mu);
	free(d);
	return report;
}
