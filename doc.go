// Package tensorbop moves ML tensors from files and sockets to their users
// without parsing or copying them. It implements Bebop: a fixed-width wire
// format, its schema language and its RPC protocol.
//
// This package is only a signpost. Start with:
//
//   - [github.com/tensorbop/tensorbop/rpc/tensorrpc] to serve and fetch tensors
//   - [github.com/tensorbop/tensorbop/rpc/embedrpc] to serve and call a model of embeddings
//   - [github.com/tensorbop/tensorbop/tensor/store] to open and write tensor files
//   - [github.com/tensorbop/tensorbop/tensor] for typed views, slices and conversion
//   - [github.com/tensorbop/tensorbop/arena] to choose the memory that bytes land in
//   - [github.com/tensorbop/tensorbop/rpc] and [github.com/tensorbop/tensorbop/wire] for services and records of your own
package tensorbop
