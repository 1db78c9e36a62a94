// Package future runs a unary call or a batch in the background of a server, and
// pushes the result to its caller, who may have reconnected meanwhile.
//
// A server offers futures after [Register], and keeps them in a [Store]: in
// memory, or with package redisstore in a Redis that replicas share. A client
// calls [Dispatch] for a [Future] to wait for or cancel, [Resume] to get one back
// from its id, and [Resolve] to take many results from one stream.
//
// # Ownership
//
// Only its owner can resolve or cancel a future. That is the caller's
// [rpc.Peer.Identity], or else its IP address, or on a Unix socket its uid. Callers
// who share an address thus share their futures, unless they authenticate. Over
// HTTP and WebSocket, where a proxy is usual, an identity is required unless the
// server has [WithAddressOwners].
//
// # Hazards
//
// A future runs at most once. If its server dies or stops it ends as Unavailable,
// and its work may or may not have been done. A result is kept only as long as the
// server's [Retention] allows, and an idempotency key only as long as its result.
package future
