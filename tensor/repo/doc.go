// Package repo publishes versions of a model or a table to a folder or a bucket, and
// follows them by patches.
//
// A [Repository] holds immutable objects and one pointer to the current [Version], so it
// needs no server. Any number of processes may publish, roll back, prune and read at
// once, and a process that dies leaves a whole version behind. For a bucket, import
// package tensor/remote/s3 as well.
//
// A [Follower] iterates over the versions of an [Origin], which is a repository or a
// TensorStore server. It yields each version as files, or patches the caller's tensors
// in place. It checks every version before the caller sees any of it.
//
// docs/weight-sync.md describes the whole loop, and docs/repository-format.md the
// stored format.
package repo
