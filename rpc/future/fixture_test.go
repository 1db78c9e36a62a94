package future_test

import (
	"context"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/rpc/future/redisstore"
	"github.com/tensorbop/tensorbop/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// eachStore runs a test on both stores. Each call of open gives one replica's
// access to the same futures.
func eachStore(t *testing.T, test func(t *testing.T, open func() future.Store)) {
	t.Parallel()
	t.Run("memory", func(t *testing.T) {
		store := future.NewMemoryStore()
		test(t, func() future.Store { return store })
	})
	t.Run("redis", func(t *testing.T) {
		server := testredis.Start(t)
		test(t, func() future.Store { return openRedis(t, server) })
	})
}

func openRedis(t *testing.T, server *testredis.Server) *redisstore.Store {
	return openStore(t, redis.NewClient(&redis.Options{Network: "unix", Addr: server.Socket}))
}

func openStore(t *testing.T, client redis.UniversalClient) *redisstore.Store {
	t.Cleanup(func() { _ = client.Close() })
	store, err := redisstore.Open(it.Context(t), client)
	require.NoError(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// A replica is a server that takes a token for its bearer's identity.
type replica struct {
	*it.Service
	url string
	ada *rpc.Client
}

// start returns a replica that does not poll unless told to, so that a missing
// notification shows.
func start(t testing.TB, store future.Store, opts ...future.Option) *replica {
	s := it.New(t, rpc.WithInterceptors(func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) error {
			if token := call.Metadata()["authorization"]; token != "" {
				call.SetIdentity(token[len("Bearer "):])
			}
			return next(ctx, call)
		}
	}))
	batch.Register(s.Server)
	future.Register(s.Server, append([]future.Option{future.WithStore(store), future.WithLease(time.Hour)}, opts...)...)
	t.Cleanup(func() { // lets the results of what still runs reach the store before that closes
		ctx, cancel := context.WithCancel(context.Background())
		cancel()
		_ = s.Shutdown(ctx)
	})
	r := &replica{Service: s, url: s.Listen("tcp")}
	r.ada = r.as(t, "ada")
	return r
}

func (r *replica) as(t testing.TB, identity string) *rpc.Client {
	return it.Dial(t, r.url, rpc.WithToken(identity), rpc.WithBackoff(rpc.Backoff{Attempts: 2}))
}

type (
	method     = *rpc.UnaryMethod[rpc.Raw, rpc.Raw]
	textFuture = *future.Future[rpc.Raw]
)

func dispatch(t *testing.T, client *rpc.Client, m method, text string, opts ...future.DispatchOption) textFuture {
	t.Helper()
	f, err := future.Dispatch(it.Context(t), client, m, it.Text(text), opts...)
	require.NoError(t, err)
	return f
}

func refusal(t *testing.T, client *rpc.Client, m method, text string, opts ...future.DispatchOption) error {
	_, err := future.Dispatch(it.Context(t), client, m, it.Text(text), opts...)
	return err
}

// via returns f as another client has it.
func via(client *rpc.Client, f textFuture) textFuture { return future.Resume(client, it.Bang, f.ID()) }

func wait(t *testing.T, f textFuture) string {
	t.Helper()
	response, err := f.Wait(it.Context(t))
	require.NoError(t, err)
	return string(*response)
}

func failure(t *testing.T, f textFuture) error {
	_, err := f.Wait(it.Context(t))
	return err
}

// A stream is a resolve stream that is read in the background.
type stream struct {
	results chan *future.Result
	end     chan error
}

// follow opens a stream of these futures, or of all, and returns once it is open:
// it knows by a marker, whose result it takes. Earlier results stay to be read.
func follow(t *testing.T, client *rpc.Client, futures ...textFuture) stream {
	t.Helper()
	var ids []wire.UUID
	for _, f := range futures {
		ids = append(ids, f.ID())
	}
	marker := wire.NewUUID()
	if ids == nil {
		marker = dispatch(t, client, it.Who, "").ID()
	} else {
		ids = append(ids, marker)
	}
	s, open, ctx := stream{make(chan *future.Result, 1024), make(chan error, 1)}, make(chan bool), it.Context(t)
	go func() {
		defer close(s.end)
		for r, err := range future.Resolve(ctx, client, ids) {
			switch {
			case err != nil:
				s.end <- err
			case r.ID == marker:
				close(open)
			default:
				s.results <- r
			}
		}
	}()
	it.Await(t, open)
	return s
}

func (s stream) requireNext(t *testing.T, f textFuture, text string) {
	t.Helper()
	response, err := f.Decode(it.Await(t, s.results))
	require.NoError(t, err)
	require.Equal(t, text, string(*response))
}

// fastPolls goes with longLeases: the server polls often, but no lease runs out.
var fastPolls = future.WithLease(200 * time.Millisecond)

type longLeases struct{ future.Store }

func (s longLeases) Create(ctx context.Context, e future.Entry) (wire.UUID, error) {
	e.Lease = time.Hour
	return s.Store.Create(ctx, e)
}
