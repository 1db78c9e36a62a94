package transport

import (
	"errors"
	"io"
	"math/bits"
	"sync"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/pb"
)

// This file has what gRPC and drpc share: the service, in protobuf's types.

const (
	serviceName = "bench.Embedder"
	streamPath  = "/" + serviceName + "/Stream"
	echoPath    = "/" + serviceName + "/Echo"
)

var anID = make([]byte, idSize)

// fastMessage is a message with vtprotobuf's methods.
type fastMessage interface {
	SizeVT() int
	MarshalToSizedBufferVT([]byte) (int, error)
	UnmarshalVTUnsafe([]byte) error
}

// sendStream is the server's side of Stream.
func sendStream(j *job, receive, send func(proto.Message) error) error {
	var count wrapperspb.UInt64Value
	err := receive(&count)
	shard, embedding := &pb.TensorShard{Name: tensorName}, &pb.EmbeddingBF16{Id: anID}
	for i := 0; i < int(count.Value) && err == nil; i++ {
		if j.Kind == shards {
			shard.Data, shard.Offset = j.payload(i), uint64(i*j.Size)
			err = send(shard)
		} else {
			embedding.Vector = j.payload(i)
			err = send(embedding)
		}
	}
	return err
}

// receiveStream is the client's side of Stream. It decodes into one message.
func receiveStream(j *job, receive func(proto.Message) error, got func([]byte)) error {
	shard, embedding := new(pb.TensorShard), new(pb.EmbeddingBF16)
	m, payload := proto.Message(embedding), &embedding.Vector
	if j.Kind == shards {
		m, payload = shard, &shard.Data
	}
	for {
		if err := receive(m); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		got(*payload)
	}
}

// A dirtyPool is a pool for gRPC that, unlike its own, does not clear buffers.
type dirtyPool [32]sync.Pool

var pool = new(dirtyPool)

func (p *dirtyPool) Get(n int) *[]byte {
	class := bits.Len(uint(max(n, 1) - 1))
	b, ok := p[class].Get().(*[]byte)
	if !ok {
		b = new(make([]byte, 1<<class))
	}
	*b = (*b)[:n]
	return b
}

func (p *dirtyPool) Put(b *[]byte) { p[bits.Len(uint(cap(*b)))-1].Put(b) }
