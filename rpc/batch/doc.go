// Package batch makes several calls in one round trip, where one call's response
// can be the next one's request.
//
// A server offers batches after [Register]. A client adds calls to a [Batch] with
// [Call], [Stream], [Then] and [ThenStream], runs it, and reads each [Result].
//
// # Hazards
//
// A batch is no transaction: calls that do not depend on each other run
// concurrently, and each succeeds or fails by itself.
//
// Each call passes the server's interceptors with the outer call's peer, and with
// metadata that the batch can overlay. An interceptor that trusts a header set by
// a proxy must therefore keep an identity that the peer already has.
package batch
