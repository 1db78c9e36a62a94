// A mock of the few CUDA calls that the example makes. The "device" is host memory,
// and callbacks run on a thread of their own.
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

typedef enum cudaError { cudaSuccess, cudaErrorMock } cudaError_t;
enum cudaMemcpyKind { cudaMemcpyHostToDevice = 1, cudaMemcpyDeviceToHost };
typedef struct CUstream_st *cudaStream_t;
typedef void (*cudaHostFn_t)(void *);
#define cudaHostAllocDefault 0x00

static inline const char *cudaGetErrorString(cudaError_t e) { return "the mock failed"; }
static inline cudaError_t cudaMalloc(void **p, size_t size) { return (*p = malloc(size + 1)) ? cudaSuccess : cudaErrorMock; }
static inline cudaError_t cudaHostAlloc(void **p, size_t size, unsigned int flags) { return cudaMalloc(p, size); }
static inline cudaError_t cudaFree(void *p) { free(p); return cudaSuccess; }
static inline cudaError_t cudaFreeHost(void *p) { return cudaFree(p); }
static inline cudaError_t cudaStreamCreate(cudaStream_t *s) { *s = NULL; return cudaSuccess; }
static inline cudaError_t cudaStreamDestroy(cudaStream_t s) { return cudaSuccess; }
static inline cudaError_t cudaStreamSynchronize(cudaStream_t s) { return cudaSuccess; }

static inline cudaError_t cudaMemcpy(void *to, const void *from, size_t size, enum cudaMemcpyKind kind) {
	memcpy(to, from, size);
	return cudaSuccess;
}

static inline cudaError_t cudaMemcpyAsync(void *to, const void *from, size_t size, enum cudaMemcpyKind kind, cudaStream_t s) {
	return cudaMemcpy(to, from, size, kind);
}

struct mock_call { cudaHostFn_t fn; void *data; };

static inline void *mock_run(void *call) {
	((struct mock_call *)call)->fn(((struct mock_call *)call)->data);
	return NULL;
}

static inline cudaError_t cudaLaunchHostFunc(cudaStream_t s, cudaHostFn_t fn, void *data) {
	struct mock_call call = {fn, data};
	pthread_t thread;
	return pthread_create(&thread, NULL, mock_run, &call) || pthread_join(thread, NULL) ? cudaErrorMock : cudaSuccess;
}
