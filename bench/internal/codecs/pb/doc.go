// Package pb holds the workloads in Protocol Buffers, with the methods of both
// the standard generator and vtprotobuf.
package pb

//go:generate protoc --go_out=paths=source_relative:. --go-vtproto_out=paths=source_relative,features=size+marshal+unmarshal_unsafe+pool,pool=github.com/tensorbop/tensorbop/bench/internal/codecs/pb.*:. workloads.proto
