// A mock of the few CUDA calls that the example makes. The "device" is host memory.
// It is as awkward as CUDA may be:
//
//   - A copy happens as late as it can: when a call waits for it.
//   - A thread must have chosen the device. Only device 1 works.
//   - After a copy fails, every call returns the error.
//
// MOCK_CUDA_FAIL=N makes the Nth copy fail, from 1. MOCK_CUDA_EARLY=1 ends the wait
// for an event before its copy, which is what releasing a slot early amounts to.
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef enum cudaError { cudaSuccess, cudaErrorMemoryAllocation, cudaErrorInvalidDevice, cudaErrorECCUncorrectable } cudaError_t;
enum cudaMemcpyKind { cudaMemcpyHostToDevice = 1, cudaMemcpyDeviceToHost };
typedef struct CUstream_st *cudaStream_t;
typedef struct CUevent_st { int copies; } *cudaEvent_t; // how many copies come before it
#define cudaHostAllocDefault 0x00
#define cudaEventBlockingSync 0x01
#define cudaEventDisableTiming 0x02

static __thread int mock_device;
static pthread_mutex_t mock_lock = PTHREAD_MUTEX_INITIALIZER;
static struct { void *to; const void *from; size_t size; } mock_copies[1024];
static _Atomic int mock_queued, mock_done, mock_failed;

static inline cudaError_t mock_status(void) {
	return mock_device != 1 ? cudaErrorInvalidDevice : mock_failed ? cudaErrorECCUncorrectable : cudaSuccess;
}

// mock_wait does the queued copies, until so many are done.
static inline cudaError_t mock_wait(int copies) {
	const char *fail = getenv("MOCK_CUDA_FAIL");
	pthread_mutex_lock(&mock_lock);
	for (; mock_done < copies && !mock_failed; mock_done++) {
		usleep(20000); // time for the ring to fill, and for a free slot to be overwritten
		mock_failed = fail && atoi(fail) == mock_done + 1;
		if (!mock_failed) memcpy(mock_copies[mock_done].to, mock_copies[mock_done].from, mock_copies[mock_done].size);
	}
	pthread_mutex_unlock(&mock_lock);
	return mock_status();
}

static inline const char *cudaGetErrorString(cudaError_t e) {
	return e == cudaErrorInvalidDevice ? "wrong device" : e == cudaErrorECCUncorrectable ? "the GPU failed" : "out of memory";
}

static inline cudaError_t cudaSetDevice(int device) { mock_device = device; return mock_status(); }
static inline cudaError_t cudaMalloc(void **p, size_t size) { return (*p = malloc(size + 1)) ? mock_status() : cudaErrorMemoryAllocation; }
static inline cudaError_t cudaHostAlloc(void **p, size_t size, unsigned int flags) { return cudaMalloc(p, size); }
static inline cudaError_t cudaFree(void *p) { free(p); return mock_status(); }
static inline cudaError_t cudaFreeHost(void *p) { return cudaFree(p); }
static inline cudaError_t cudaStreamCreate(cudaStream_t *s) { *s = NULL; return mock_status(); }
static inline cudaError_t cudaStreamDestroy(cudaStream_t s) { return mock_status(); }
static inline cudaError_t cudaStreamSynchronize(cudaStream_t s) { return mock_wait(mock_queued); }

static inline cudaError_t cudaEventCreateWithFlags(cudaEvent_t *e, unsigned int flags) {
	return (*e = calloc(1, sizeof **e)) ? mock_status() : cudaErrorMemoryAllocation;
}
static inline cudaError_t cudaEventDestroy(cudaEvent_t e) { return cudaFree(e); }
static inline cudaError_t cudaEventRecord(cudaEvent_t e, cudaStream_t s) { e->copies = mock_queued; return mock_status(); }
static inline cudaError_t cudaEventSynchronize(cudaEvent_t e) { return mock_wait(getenv("MOCK_CUDA_EARLY") ? 0 : e->copies); }

static inline cudaError_t cudaMemcpy(void *to, const void *from, size_t size, enum cudaMemcpyKind kind) {
	cudaError_t status = mock_wait(mock_queued);
	memcpy(to, from, size);
	return status;
}

static inline cudaError_t cudaMemcpyAsync(void *to, const void *from, size_t size, enum cudaMemcpyKind kind, cudaStream_t s) {
	int i = mock_queued; // only one thread queues copies
	if (i == sizeof mock_copies / sizeof *mock_copies) return cudaErrorMemoryAllocation;
	mock_copies[i].to = to, mock_copies[i].from = from, mock_copies[i].size = size;
	mock_queued++;
	return mock_status();
}
