package batch_test

import (
	"context"
	"io"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/tensorbop/tensorbop/internal/testing/delayproxy"
	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/batch"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(t testing.TB, opts ...batch.Option) (*it.Service, *rpc.Client) {
	s := it.New(t, rpc.WithLogger(slog.New(slog.DiscardHandler)))
	batch.Register(s.Server, opts...)
	return s, it.Dial(t, s.Listen("tcp"))
}

func text(t *testing.T, r *batch.Result[rpc.Raw]) string {
	t.Helper()
	response, err := r.Get()
	require.NoError(t, err)
	return string(*response)
}

func failure[T any](r *batch.Result[T]) error {
	_, err := r.Get()
	return err
}

// background starts a run, and returns a function that waits for its success.
func background(t *testing.T, b *batch.Batch, client *rpc.Client) func() {
	ctx, done := it.Context(t), make(chan error, 1)
	go func() { done <- b.Run(ctx, client) }()
	return func() { require.NoError(t, it.Await(t, done)) }
}

func TestEveryTransport(t *testing.T) {
	s, _ := start(t)
	for _, scheme := range it.Schemes {
		t.Run(scheme, func(t *testing.T) {
			var b batch.Batch
			three := batch.Call(&b, it.Tag, it.Text("3"))
			numbers := batch.ThenStream(three, it.Count)
			first := batch.Then(numbers, it.Bang)
			failed := batch.Call(&b, it.Fail, it.Text("no"))
			require.NoError(t, b.Run(it.Context(t), it.Dial(t, s.Listen(scheme))))

			require.Equal(t, rpc.Metadata{"tag": "3"}, three.Trailer())
			all, err := numbers.Responses()
			require.NoError(t, err)
			require.Equal(t, []*rpc.Raw{it.Text("1"), it.Text("2"), it.Text("3")}, all)
			require.Equal(t, "1!", text(t, first))
			var status *rpc.Error
			require.ErrorAs(t, failure(failed), &status)
			require.Equal(t, []any{rpc.Code(42), "no", rpc.Metadata{"why": "because"}, true},
				[]any{status.Code, status.Detail, status.Metadata, status.Remote()})
		})
	}
}

func TestFiveDependentCallsCostOneRoundTrip(t *testing.T) {
	_, direct := start(t)
	proxy, err := delayproxy.New(strings.TrimPrefix(direct.URL(), "tcp://"), 10*time.Millisecond)
	require.NoError(t, err)
	defer proxy.Close()
	ctx, client := it.Context(t), it.Dial(t, "tcp://"+proxy.Addr())

	var b batch.Batch
	last := batch.Call(&b, it.Bang, it.Text("go"))
	for range 4 {
		last = batch.Then(last, it.Bang)
	}
	require.NoError(t, b.Run(ctx, client))
	require.Equal(t, "go!!!!!", text(t, last))
	require.EqualValues(t, 1, proxy.RoundTrips())

	_, err = it.Bang.Call(ctx, client, nil) // the first reuse of a connection costs a ping
	require.NoError(t, err)
	before, response := proxy.RoundTrips(), it.Text("go")
	for range 5 {
		response, err = it.Bang.Call(ctx, client, response)
		require.NoError(t, err)
	}
	require.Equal(t, "go!!!!!", string(*response))
	require.EqualValues(t, 5, proxy.RoundTrips()-before)
}

func TestFailuresReachOnlyDependents(t *testing.T) {
	_, client := start(t)
	var b batch.Batch
	child := batch.Then(batch.Call(&b, it.Fail, nil), it.Bang)
	grandchild := batch.Then(child, it.Bang)
	empty := batch.Stream(&b, it.Count, it.Text("0"))
	starved := batch.Then(empty, it.Bang)
	panicked := batch.Call(&b, it.Panic, nil)
	blank := batch.Then(batch.Call(&b, it.Tag, nil), it.Bang) // no bytes are still a payload
	require.NoError(t, b.Run(it.Context(t), client))

	it.RequireStatus(t, failure(child), rpc.InvalidArgument, "dependency 0 failed")
	it.RequireStatus(t, failure(grandchild), rpc.InvalidArgument, "dependency 1 failed")
	require.Equal(t, io.EOF, failure(empty))
	it.RequireStatus(t, failure(starved), rpc.InvalidArgument, "dependency 3 failed")
	it.RequireStatus(t, failure(panicked), rpc.Internal, "panicked")
	require.Equal(t, "!", text(t, blank))
}

func TestMetadataLayers(t *testing.T) {
	_, client := start(t)
	b := batch.Batch{Metadata: rpc.Metadata{"both": "batch", "tag": "batch"}}
	outer, both := batch.Call(&b, it.Meta, it.Text("outer")), batch.Call(&b, it.Meta, it.Text("both"))
	fromSource := batch.Then(batch.Call(&b, it.Tag, it.Text("tag")), it.Meta)
	fromSibling := batch.Then(fromSource, it.Meta)
	md := rpc.Metadata{"outer": "outer", "both": "outer", "tag": "outer"}
	require.NoError(t, b.Run(it.Context(t), client, rpc.WithMetadata(md)))
	require.Equal(t, []string{"outer", "batch", "tag", "batch"},
		[]string{text(t, outer), text(t, both), text(t, fromSource), text(t, fromSibling)})
}

func TestEachCallPassesTheInterceptors(t *testing.T) {
	var seen sync.Map
	s := it.New(t, rpc.WithInterceptors(rpc.RequireToken(map[string]string{"secret": "ada"}), func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) error {
			if seen.Store(call.Method().Name, call.Peer().Transport); call.Method().Name == "Bang" {
				return rpc.Errorf(rpc.PermissionDenied, "not you")
			}
			return next(ctx, call)
		}
	}))
	batch.Register(s.Server)
	url := s.Listen("tcp")
	var b batch.Batch
	who, denied := batch.Call(&b, it.Who, nil), batch.Call(&b, it.Bang, nil)
	require.NoError(t, b.Run(it.Context(t), it.Dial(t, url, rpc.WithToken("secret"))))
	require.Equal(t, "ada", text(t, who))
	it.RequireStatus(t, failure(denied), rpc.PermissionDenied, "not you")
	for _, name := range []string{"batch", "Who", "Bang"} {
		transport, _ := seen.Load(name)
		require.Equal(t, "tcp", transport, name)
	}

	it.RequireStatus(t, b.Run(it.Context(t), it.Dial(t, url)), rpc.Unauthenticated, "token")
	it.RequireStatus(t, failure(who), rpc.Unauthenticated, "token") // not the result of the first run
}

func TestACallWaitsOnlyForItsOwnInput(t *testing.T) {
	s, client := start(t)
	var b batch.Batch
	slow := batch.Call(&b, it.Block, it.Text("slow"))
	deep := batch.Then(batch.Then(batch.Call(&b, it.Bang, it.Text("deep")), it.Bang), it.Block)
	wait := background(t, &b, client)
	require.ElementsMatch(t, []string{"slow", "deep!!"}, []string{it.Await(t, s.Started), it.Await(t, s.Started)})
	s.Release <- struct{}{}
	s.Release <- struct{}{}
	wait()
	require.Equal(t, []string{"slow", "deep!!"}, []string{text(t, slow), text(t, deep)})
}

func TestCancellingStopsEveryCall(t *testing.T) {
	s, client := start(t)
	var b batch.Batch
	batch.Then(batch.Call(&b, it.Block, nil), it.Bang)
	batch.Call(&b, it.Block, nil)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { <-s.Started; <-s.Started; cancel() }()
	require.ErrorIs(t, b.Run(ctx, client), context.Canceled)
	it.Await(t, s.Interrupted)
	it.Await(t, s.Interrupted)
	require.NoError(t, s.Shutdown(it.Context(t)))
	require.Zero(t, s.Bangs.Load())
}

func TestClientErrors(t *testing.T) {
	_, client := start(t)
	ctx := it.Context(t)
	var b batch.Batch
	mistyped := batch.Call(&b, rpc.NewUnaryMethod[rpc.Raw, rpcmsg.FutureHandle]("Test", "Bang", it.Bang.ID, "", ""), nil)
	require.ErrorContains(t, failure(mistyped), "has not run")
	require.NoError(t, b.Run(ctx, client))
	it.RequireStatus(t, failure(mistyped), rpc.Internal, "cannot decode the response of /Test/Bang")
	require.ErrorContains(t, failure(batch.Call(&b, it.Bang, nil)), "has not run")

	it.RequireStatus(t, b.Run(ctx, it.Dial(t, it.New(t).Listen("tcp"))), rpc.Unimplemented, "batches")

	dated := rpc.NewUnaryMethod[rpcmsg.CallHeader, rpc.Raw]("Test", "Bang", it.Bang.ID, "", "")
	batch.Call(&b, dated, &rpcmsg.CallHeader{Deadline: wire.Some(wire.Timestamp{Nanos: -1})})
	require.ErrorContains(t, b.Run(ctx, client), "cannot encode the request of /Test/Bang")
}

func TestAWrongResponseIsNotMisread(t *testing.T) {
	s := it.New(t)
	result := func(id int) string { return string(it.U32(id)) + string(it.Union(1, it.U32(0), it.Map())) }
	responses := make(chan string, 1)
	rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("_bebop", "batch", 1, "", "").Register(s.Server,
		func(context.Context, *rpc.Raw) (*rpc.Raw, error) { return it.Text(<-responses), nil })
	client := it.Dial(t, s.Listen("tcp"))
	for want, response := range map[string]string{
		"0 results for a batch of 1":       string(it.U32(0)),
		"call 7 in place of call 0":        string(it.U32(1)) + result(7),
		"no response for /Test/Bang":       string(it.U32(1)) + result(0),
		"unknown kind of outcome for /Tes": string(it.U32(1)) + string(it.U32(0)) + string(it.Union(9)),
	} {
		var b batch.Batch
		r := batch.Call(&b, it.Bang, nil)
		responses <- response
		_ = b.Run(it.Context(t), client)
		it.RequireStatus(t, failure(r), rpc.Internal, want)
	}
}
