// Package grpccodec lets gRPC services send Bebop records, beside their protobuf messages.
//
// Importing the package registers the codec, so a server needs no option. A caller picks
// it with [CallOption], which sets the content type application/grpc+bebop. Interceptors,
// credentials, balancing and all other methods work as before.
//
// A stream needs no helper: SendMsg and RecvMsg take records. [UnaryMethod] describes
// a unary method for a [grpc.ServiceDesc].
//
// # Hazards
//
// gRPC reuses its buffers, so each message is copied once when it is sent and once when
// it arrives. A received record's arrays and strings are views of that copy, which lives
// as long as they do. gRPC's limit on a message's size applies: 4 MiB by default.
package grpccodec

import (
	"context"
	"fmt"
	"reflect"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/wire"
)

const name = "bebop"

func init() { encoding.RegisterCodecV2(codec{}) }

// CallOption makes a call send and receive Bebop records.
func CallOption() grpc.CallOption { return grpc.CallContentSubtype(name) }

// UnaryMethod describes a method that handle serves, through the server's interceptors.
// service is the name in the [grpc.ServiceDesc].
func UnaryMethod[Req, Res any, _ record[Req], _ record[Res]](service, method string, handle func(context.Context, *Req) (*Res, error)) grpc.MethodDesc {
	fullName := "/" + service + "/" + method
	run := func(ctx context.Context, request any) (any, error) { return handle(ctx, request.(*Req)) }
	return grpc.MethodDesc{
		MethodName: method,
		Handler: func(server any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			request := new(Req)
			if err := decode(request); err != nil {
				return nil, err
			}
			if intercept == nil {
				return run(ctx, request)
			}
			return intercept(ctx, request, &grpc.UnaryServerInfo{Server: server, FullMethod: fullName}, run)
		},
	}
}

type record[T any] interface {
	*T
	wire.Record
}

type codec struct{}

func (codec) Name() string { return name }

func asRecord(v any) (wire.Record, error) {
	r, ok := v.(wire.Record)
	if !ok {
		return nil, fmt.Errorf("grpccodec: %T is not a pointer to a Bebop record", v)
	}
	if value := reflect.ValueOf(v); value.Kind() == reflect.Pointer && value.IsNil() {
		return nil, fmt.Errorf("grpccodec: the %T is nil", v)
	}
	return r, nil
}

func (codec) Marshal(v any) (mem.BufferSlice, error) {
	r, err := asRecord(v)
	if err != nil {
		return nil, err
	}
	size := r.SizeBebop()
	if uint(size) > wire.MaxRecordSize {
		return nil, fmt.Errorf("grpccodec: a record of %d bytes is too large to encode", size)
	}
	if mem.IsBelowBufferPoolingThreshold(size) {
		b, err := encode(make([]byte, 0, size), r)
		return mem.BufferSlice{mem.SliceBuffer(b)}, err
	}
	pool := mem.DefaultBufferPool()
	buffer := pool.Get(size)
	b, err := encode((*buffer)[:0], r)
	if err != nil {
		pool.Put(buffer)
		return nil, err
	}
	*buffer = b
	return mem.BufferSlice{mem.NewBuffer(buffer, pool)}, nil
}

// encode appends r, whose arrays may be views of a file that has since been cut short.
func encode(b []byte, r wire.Record) ([]byte, error) {
	err := mmap.Guard(func() (err error) {
		b, err = (*wire.Encoder)(nil).Append(b, r)
		return err
	})
	return b, err
}

func (codec) Unmarshal(data mem.BufferSlice, v any) error {
	r, err := asRecord(v)
	if err != nil {
		return err
	}
	return r.DecodeBebop(data.Materialize(), nil)
}
