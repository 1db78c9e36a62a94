// Package tensorrpc is TensorStore, a ready-made RPC service for tensors, and its
// client. docs/tensorstore.md is its manual.
//
// A [Service] serves files, and tensors in memory, as one catalogue. A [Client]
// fetches from one such server or from several replicas:
//
//	client, err := tensorrpc.Dial("tcp://127.0.0.1:7000")
//	model, err := client.Pull(ctx)
//	t, err := model.Tensor("embed.weight")
//	values, err := tensor.View[wire.BFloat16](t)
//
// Where the bytes are to go decides the method:
//
//   - [Client.Pull]: whole tensors, in aligned memory, an arena or memory of yours.
//   - [Client.PullFile]: a file, which is replaced atomically.
//   - [Client.Stream]: shard by shard, through one buffer or a staging ring.
//     [StreamFile] does the same for a local file.
//   - [Client.Map]: nowhere. A server on the same host hands over its files.
//   - [Client.Gather]: rows, by number or by key.
//
// The same [Option] values choose tensors, slices and a dtype for the first four.
// The server writes from its mapping and the client reads into the destination, with
// no copy or allocation for each shard. A pull resumes after a dropped connection,
// and fails rather than mix two versions.
//
// # Hazards
//
// Tensors and shards are borrowed memory, and each method says for how long. What
// a pull has delivered is known to be whole and of one version only once it has
// ended without an error. Checksums are off unless [WithChecksums] is given or there
// are several replicas, and are no defence against forgery: use TLS for that.
package tensorrpc
