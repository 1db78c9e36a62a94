// Package remote opens tensor files where they live: on a web server, on the Hugging
// Face Hub or, once package s3 is imported, in a bucket.
//
// [Open] returns an ordinary [store.File], having read only its header. Tensors are
// fetched when they are read, in parallel ranges, each of which is tied to the version
// of the file that was opened. If the file is replaced meanwhile, a read fails with an
// error that matches mmap.ErrChanged. Failed and crawling ranges are asked for again.
//
// A missing file is an error that matches fs.ErrNotExist, and a refusal one that matches
// fs.ErrPermission. No error holds a token or a URL's query.
//
// Bytes that a remote file returns are copies on the heap, and each call fetches them
// again. To load a whole model, pass the file to package tensorrpc.
package remote
