package transport

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/pb"
	"github.com/tensorbop/tensorbop/bench/internal/congestion"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc"
)

const (
	batchTexts = 32
	batchWidth = 1536
	batchSize  = 4 * batchTexts * batchWidth
)

// readyVectors are what the model of every server copies. Their values are as in vectors of length 1.
var readyVectors = sync.OnceValue(func() []float32 {
	random, values := rand.New(rand.NewPCG(1, 2)), make([]float32, batchTexts*batchWidth)
	for i := range values {
		values[i] = float32(random.NormFloat64() / 39)
	}
	return values
})

func sentences(n int) (texts []string) {
	for i := range n {
		texts = append(texts, fmt.Sprintf("This is sentence number %d, which is about as long as a query to a search engine.", i))
	}
	return texts
}

// An embedFunc returns the float32 matrix of some texts, which is valid until its next call.
type embedFunc func(texts []string) ([]byte, error)

type embedSystem struct {
	serve func(*job, listener) error
	dial  func(j *job, address string) (embedFunc, io.Closer, error)
}

var embedSystems = map[string]embedSystem{
	"tensorbop":         {serveEmbeddings, ours{}.dialEmbeddings},
	"tensorbop-default": {serveEmbeddings, ours{fresh: true}.dialEmbeddings},
	"raw":               {serveRawMatrix, dialRawMatrix},
	"grpc-tuned":        {serveGRPCMatrix, dialGRPCMatrix},
	"json-base64":       standardJSON.system(true),
	"json-floats":       standardJSON.system(false),
	"sonic-base64":      sonicJSON.system(true),
	"sonic-floats":      sonicJSON.system(false),
}

// Embed returns the group "embed": the Embeddings service against gRPC and OpenAI's JSON,
// and under more load than its model can take.
func Embed() harness.Group {
	return harness.Group{Name: "embed", Sample: 25 * time.Millisecond, Turns: 3, Workloads: []harness.Workload{
		{Name: "batch-32x1536", Bytes: batchSize, Setup: setUpBatches},
		{Name: "overload-5x", Samples: 1, Setup: setUpOverload},
	}}
}

func setUpBatches(env *harness.Env) (out []harness.Contender, err error) {
	congestion.Announce()
	j, texts := &job{Kind: batches}, sentences(batchTexts)
	if err := j.create(env); err != nil {
		return nil, err
	}
	for _, name := range []string{"tensorbop", "tensorbop-default", "raw", "grpc-tuned", "sonic-base64", "json-base64", "sonic-floats", "json-floats"} {
		if !env.Wants(name) {
			continue
		}
		server, err := startServer(env, name, j)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		embed, conn, err := embedSystems[name].dial(j, server.address)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		env.Cleanup(func() { _ = conn.Close() })
		var before usage
		out = append(out, harness.Contender{
			Name: name,
			Check: func() error {
				matrix, err := embed(texts)
				if err == nil && !bytes.Equal(matrix, cast.Bytes(readyVectors())) {
					err = errors.New("the vectors differ")
				}
				return err
			},
			Run: func(n int) (err error) {
				for ; n > 0 && err == nil; n-- {
					_, err = embed(texts)
				}
				return err
			},
			Start: func() { before, _ = server.usage() }, // a dead server fails Run
			Metrics: func(ops int) map[string]float64 {
				after, _ := server.usage()
				return map[string]float64{"server_allocs": float64(after.allocs-before.allocs) / float64(ops)}
			},
		})
	}
	return out, nil
}

func serveEmbeddings(_ *job, l listener) error {
	service, err := embedrpc.NewService(embedrpc.Model{Dimensions: batchWidth, Embed: func(_ context.Context, batch *embedrpc.Batch) error {
		copy(batch.Vectors, readyVectors())
		return nil
	}})
	if err != nil {
		return err
	}
	server := rpc.NewServer()
	service.Register(server)
	return server.Serve(l)
}

func (o ours) dialEmbeddings(_ *job, address string) (embedFunc, io.Closer, error) {
	conn, err := rpc.Dial("tcp://"+address, rpc.WithDialer(func(ctx context.Context, _, address string) (net.Conn, error) { return connect(ctx, address) }))
	client, memory := embedrpc.NewClient(conn), o.newArena()
	opts := []rpc.CallOption{rpc.WithArena(memory)}
	return func(texts []string) ([]byte, error) {
		if memory != nil {
			memory.Reset()
		}
		result, err := client.Embed(context.Background(), embedrpc.Request{Texts: texts}, opts...)
		return result.Data, err
	}, conn, err
}

// serveRawMatrix answers each byte with a matrix.
func serveRawMatrix(_ *job, l listener) error {
	conn, err := l.Accept()
	for matrix := make([]byte, batchSize); err == nil; {
		if _, err = conn.Read(matrix[:1]); errors.Is(err, io.EOF) {
			return nil
		}
		copy(matrix, cast.Bytes(readyVectors()))
		_, err = conn.Write(matrix)
	}
	return err
}

func dialRawMatrix(_ *job, address string) (embedFunc, io.Closer, error) {
	conn, err := connect(context.Background(), address)
	matrix := make([]byte, batchSize)
	return func([]string) ([]byte, error) {
		_, err := conn.Write(matrix[:1])
		if err == nil {
			_, err = io.ReadFull(conn, matrix)
		}
		return matrix, err
	}, conn, err
}

// A pooledMatrix is sent as the vector of an EmbeddingBF16, and then returns to the pool.
// Its request is a FieldMask, which is a list of strings.
type pooledMatrix struct{ data *[]byte }

func serveGRPCMatrix(j *job, l listener) error {
	server := grpcSetup{tuned: true}.newServer(j, grpc.ForceServerCodecV2(pooledCodec{}))
	server.RegisterService(&grpc.ServiceDesc{ServiceName: serviceName, Methods: []grpc.MethodDesc{{MethodName: "Echo",
		Handler: func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			request := new(fieldmaskpb.FieldMask)
			if err := decode(request); err != nil {
				return nil, err
			}
			matrix := pool.Get(4 * batchWidth * len(request.Paths))
			copy(*matrix, cast.Bytes(readyVectors()))
			return pooledMatrix{matrix}, nil
		}}}}, nil)
	return server.Serve(l)
}

func dialGRPCMatrix(j *job, address string) (embedFunc, io.Closer, error) {
	conn, err := grpcSetup{tuned: true}.connect(j, address, grpc.WithDefaultCallOptions(grpc.ForceCodecV2(pooledCodec{})))
	request, reply := new(fieldmaskpb.FieldMask), new(pb.EmbeddingBF16)
	target := &borrower{message: reply}
	return func(texts []string) ([]byte, error) {
		request.Paths = texts
		err := conn.Invoke(context.Background(), echoPath, request, target)
		return reply.Vector, err
	}, conn, err
}
