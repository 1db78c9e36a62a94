// Package embedrpc is a ready-made service that turns texts into vectors. You write the
// function of a [Model], and a [Service] adds batching across callers, a bounded queue,
// the RPC methods of embeddings.bop and OpenAI's HTTP routes. [Upstream] makes a model
// of another server that speaks OpenAI's API. A [Client] gets each answer as one matrix.
//
// The model function must not keep its [Batch]: the matrix is sent from where it lies,
// and then serves another batch.
//
// docs/embeddings.md is the guide.
package embedrpc
