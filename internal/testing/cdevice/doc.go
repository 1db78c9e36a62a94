// Package cdevice stands in for a GPU driver in tests. It is real C code that
// supplies host memory, and that copies from a ring's slots on a thread of its
// own and then releases them through a callback, as cudaMemcpyAsync followed by
// cudaLaunchHostFunc does.
//
// It is empty unless built with cgo on Unix, so give the tests that use it the
// constraint "cgo && unix".
package cdevice
