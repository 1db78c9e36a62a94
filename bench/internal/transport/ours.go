package transport

import (
	"cmp"
	"context"
	"net"
	"os"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/bench/internal/congestion"
	"github.com/tensorbop/tensorbop/bench/internal/transport/service"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/wire"
)

// ours is tensorbop: shards through TensorStore's Pull, and the rest through
// generated stubs. By default it receives into an arena, without checksums.
type ours struct {
	fresh     bool // each message has garbage-collected memory of its own
	checksums bool
	scheme    string // of an HTTP transport
}

func (o ours) system() system { return system{o.serve, o.dial} }

func (o ours) serve(j *job, l listener) error {
	server, tensors := rpc.NewServer(), tensorrpc.NewService()
	if err := tensors.Load(j.Path); err != nil {
		return err
	}
	tensors.Register(server)
	var opts []rpc.HandlerOption
	if !o.fresh {
		opts = append(opts, rpc.WithRequestReuse())
	}
	service.RegisterEmbedderServer(server, embedder{j}, opts...)
	if o.scheme != "" {
		return httprpc.NewServer(server).Serve(l)
	}
	return server.Serve(l)
}

// listenHTTP listens as "tensorbop serve" does, with the group's congestion control.
func listenHTTP() (listener, error) {
	l, err := httprpc.Listen("http://127.0.0.1:0", nil)
	if err != nil {
		return nil, err
	}
	return l, congestion.SetInChild(os.Getpid())
}

type embedder struct{ job *job }

func (e embedder) Stream(_ context.Context, count *service.Count, stream *rpc.ServerStream[service.Embedding]) (err error) {
	var m service.Embedding
	for i := 0; i < int(count.N) && err == nil; i++ {
		m.Vector = cast.Slice[wire.BFloat16](e.job.payload(i))
		err = stream.Send(&m)
	}
	return err
}

func (embedder) Echo(_ context.Context, m *service.Embedding) (*service.Embedding, error) {
	return m, nil
}

type ourClient struct {
	*rpc.Client
	ours
	job      *job
	embedder *service.EmbedderClient
	tensors  *tensorrpc.Client
	arena    *arena.Arena // nil for fresh memory
}

func (o ours) dial(j *job, address string) (client, error) {
	scheme := cmp.Or(o.scheme, "tcp")
	opts := []rpc.ClientOption{rpc.WithDialer(func(ctx context.Context, _, address string) (net.Conn, error) { return connect(ctx, address) })}
	if j.TLS {
		scheme, opts = "tls", append(opts, rpc.WithTLS(j.tlsConfig()))
	}
	conn, err := rpc.Dial(scheme+"://"+address, opts...)
	if err != nil {
		return nil, err
	}
	return &ourClient{conn, o, j, service.NewEmbedderClient(conn), tensorrpc.NewClient(conn), o.newArena()}, nil
}

func (o ours) newArena() *arena.Arena {
	if o.fresh {
		return nil
	}
	return newArena()
}

func (c *ourClient) stream(n int, got func([]byte)) error {
	if c.job.Kind == shards {
		return c.pull(n, got)
	}
	var opts []rpc.CallOption
	if c.arena != nil {
		opts = append(opts, rpc.WithArena(c.arena), rpc.WithReuse())
	}
	stream, err := c.embedder.Stream(context.Background(), &service.Count{N: uint64(n)}, opts...)
	if err != nil {
		return err
	}
	for m, err := range stream.All() {
		if err != nil {
			return err
		}
		got(cast.Bytes(m.Vector))
	}
	return nil
}

func (c *ourClient) pull(n int, got func([]byte)) error {
	opts := []tensorrpc.Option{tensorrpc.WithSlice(tensorName, 0, 0, int64(n*c.job.Size/2)), tensorrpc.WithShardSize(c.job.Size)}
	if c.checksums {
		opts = append(opts, tensorrpc.WithChecksums())
	}
	if c.fresh {
		model, err := c.tensors.Pull(context.Background(), opts...)
		if err == nil {
			got(model.Tensors[0].Data)
		}
		return err
	}
	stream, err := c.tensors.Stream(context.Background(), append(opts, tensorrpc.WithArena(c.arena))...)
	if err != nil {
		return err
	}
	for shard, err := range stream.All() {
		if err != nil {
			return err
		}
		got(shard.Data)
		c.arena.Reset()
	}
	return nil
}

func (c *ourClient) caller() func([]byte) ([]byte, error) {
	request, a := new(service.Embedding), c.newArena()
	return func(payload []byte) ([]byte, error) {
		if request.Vector = cast.Slice[wire.BFloat16](payload); a != nil {
			a.Reset()
		}
		reply, err := c.embedder.Echo(context.Background(), request, rpc.WithArena(a))
		if err != nil {
			return nil, err
		}
		return cast.Bytes(reply.Vector), nil
	}
}
