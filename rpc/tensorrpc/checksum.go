package tensorrpc

import (
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/wire"
)

// Where the bytes start that a record's own checksum covers. A client hashes them as
// they came, so that a message may gain fields.
const (
	afterChecksum       = 8  // in a struct that starts with its checksum
	afterTaggedChecksum = 13 // in a message or union, whose length and tag come first
)

// checksumOf hashes the encoding of r from an offset on.
func checksumOf(r wire.Record, from int, seed uint64) (uint64, error) {
	buffer := getBuffer(min(r.SizeBebop(), 1<<30))
	defer putBuffer(buffer)
	b, err := wire.Append((*buffer)[:0], r)
	if err != nil {
		return 0, err
	}
	return xxh3.HashSeed(b[from:], seed), nil
}

// choiceChecksum covers the fields of a List or Pull that choose the bytes.
func choiceChecksum(tensors []msg.Selection, dtype wire.Opt[string]) (uint64, error) {
	return checksumOf(&msg.PullRequest{Tensors: tensors, Dtype: dtype}, 0, 0)
}

// shardChecksum covers a shard's data and flags.
func shardChecksum(data []byte, flags uint8) uint64 {
	vm.Prefault(data)
	if flags == 0 {
		return xxh3.Hash(data) // the same value, without preparing a seed
	}
	return xxh3.HashSeed(data, uint64(flags))
}

// queryChecksum covers the fields of a Gather that choose the rows.
func queryChecksum(r *msg.GatherRequest) (uint64, error) {
	whole := *r
	defer func() { *r = whole }() // hashing a copy would allocate it
	*r = msg.GatherRequest{Tensor: r.Tensor, Rows: r.Rows, Keys: r.Keys, IDs: r.IDs, Dtype: r.Dtype}
	return checksumOf(r, 0, 0)
}

// keysChecksum ties a batch of keys to its tensor, whose name may have been damaged
// in the request.
func keysChecksum(batch *msg.KeyBatch, name string) (uint64, error) {
	return checksumOf(batch, afterChecksum, xxh3.HashString(name))
}

// targetChecksum covers the fields of a push that choose the file to be written.
func targetChecksum(name string, replace bool) uint64 {
	if replace {
		return xxh3.HashStringSeed(name, 1)
	}
	return xxh3.HashString(name)
}
