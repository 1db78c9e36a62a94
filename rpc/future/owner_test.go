package future_test

import (
	"context"
	"fmt"
	"net"
	"os"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	it "github.com/tensorbop/tensorbop/internal/testing/innertest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

func TestAnotherCallerGetsNothing(t *testing.T) {
	eachStore(t, func(t *testing.T, open func() future.Store) {
		a, b := start(t, open()), start(t, open())
		bob := b.as(t, "bob")
		ended, pending := dispatch(t, a.ada, it.Bang, "secret"), dispatch(t, a.ada, it.Block, "secret")
		wait(t, ended)
		all := follow(t, bob)
		for _, f := range []textFuture{ended, pending} {
			it.RequireStatus(t, failure(t, via(bob, f)), rpc.PermissionDenied, "another caller")
			it.RequireStatus(t, via(bob, f).Cancel(it.Context(t)), rpc.PermissionDenied, "another caller")
		}
		a.Release <- struct{}{}
		require.Equal(t, "secret", wait(t, pending))
		all.requireNext(t, dispatch(t, bob, it.Bang, "own"), "own!")
	})
}

// recorder tells the owners of the futures that are created.
type recorder struct {
	future.Store
	owners chan string
}

func (r recorder) Create(ctx context.Context, e future.Entry) (wire.UUID, error) {
	r.owners <- e.Owner
	return r.Store.Create(ctx, e)
}

func TestOwnersDoNotCollide(t *testing.T) {
	store := recorder{future.NewMemoryStore(), make(chan string, 1)}
	s := start(t, store)
	ownerOf := func(peer rpc.Peer) string {
		request := it.Message(it.Tagged(1, it.U32(it.Bang.ID)))
		_, err := s.Invoke(t.Context(), rpc.Invocation{Method: 2, Request: request, Peer: peer}, func([]byte) error { return nil })
		if err != nil {
			require.Equal(t, rpc.Unauthenticated, rpc.CodeOf(err), "%v", err)
			return ""
		}
		return <-store.owners
	}
	tcp := func(ip net.IP, port int) rpc.Peer {
		return rpc.Peer{Transport: "tcp", Addr: &net.TCPAddr{IP: ip, Port: port}}
	}
	uid := func(uid uint32, pid int) rpc.Peer {
		return rpc.Peer{Transport: "unix", Unix: &rpc.UnixCredentials{UID: uid, PID: pid}}
	}
	ip := net.IPv4(192, 0, 2, 1) // these addresses are only names here: nothing connects to them
	require.Equal(t, ownerOf(tcp(ip, 1)), ownerOf(tcp(ip.To4(), 2)))
	require.Equal(t, ownerOf(uid(7, 1)), ownerOf(uid(7, 2)))

	seen := map[string]bool{"": true}
	for _, peer := range []rpc.Peer{
		tcp(ip, 1), tcp(net.IPv4(192, 0, 2, 2), 1), tcp(net.IPv6loopback, 1), uid(0, 1), uid(7, 1),
		{Identity: "192.0.2.1"}, {Identity: "7"},
	} {
		owner := ownerOf(peer)
		for _, owner := range []string{owner, ownerOf(rpc.Peer{Identity: owner})} { // an identity spelled like that owner
			require.False(t, seen[owner], "%q", owner)
			seen[owner] = true
		}
	}
	require.Empty(t, ownerOf(rpc.Peer{Transport: "tcp"}))
	require.Empty(t, ownerOf(rpc.Peer{Transport: "unix", Addr: &net.UnixAddr{Net: "unix", Name: "192.0.2.1:1"}}))
}

func TestCallersWithoutAnIdentity(t *testing.T) {
	strict, lax := start(t, future.NewMemoryStore()), start(t, future.NewMemoryStore(), future.WithAddressOwners())
	for _, scheme := range it.Schemes {
		t.Run(scheme, func(t *testing.T) {
			s := strict
			switch {
			case scheme == "unix" && runtime.GOOS != "linux" && runtime.GOOS != "darwin":
				t.Skip("no credentials on this system")
			case scheme != "unix" && scheme != "tcp":
				client := it.Dial(t, s.Listen(scheme))
				f := future.Resume(client, it.Bang, wire.NewUUID())
				for _, err := range []error{refusal(t, client, it.Bang, ""), failure(t, f), f.Cancel(it.Context(t))} {
					it.RequireStatus(t, err, rpc.Unauthenticated, "future.WithAddressOwners")
				}
				s = lax
			}
			url := s.Listen(scheme)
			f := dispatch(t, it.Dial(t, url), it.Bang, "mine")
			require.Equal(t, "mine!", wait(t, via(it.Dial(t, url), f)), "over a new connection")
			it.RequireStatus(t, failure(t, via(s.as(t, "127.0.0.1"), f)), rpc.PermissionDenied, "another caller")
		})
	}
}

func TestInnerMetadataDoesNotChooseTheOwner(t *testing.T) {
	s := start(t, future.NewMemoryStore())
	request := it.Message(it.Tagged(1, it.U32(it.Bang.ID)), it.Tagged(4, it.Map("authorization", "Bearer ada")))
	id := wire.UUID(it.ReadFrame(t, it.Open(t, s.url, 2, request))[9:])
	it.RequireStatus(t, failure(t, future.Resume(s.ada, it.Bang, id)), rpc.PermissionDenied, "another caller")
}

// naming reports the owner of each new future.
type naming struct {
	future.Store
	owners chan string
}

func (s naming) Create(ctx context.Context, e future.Entry) (wire.UUID, error) {
	s.owners <- e.Owner
	return s.Store.Create(ctx, e)
}

// Stores keep these names, so another spelling would take futures from their owners.
func TestTheNamesOfOwnersNeverChange(t *testing.T) {
	store := naming{future.NewMemoryStore(), make(chan string, 1)}
	s, host := start(t, store), must(os.Hostname())
	names := map[*rpc.Client]string{s.ada: "identity ada", it.Dial(t, s.url): "ip 127.0.0.1 on " + host}
	if runtime.GOOS == "linux" {
		names[it.Dial(t, s.Listen("unix"))] = fmt.Sprintf("uid %d on %s", os.Getuid(), host)
	}
	for client, want := range names {
		dispatch(t, client, it.Bang, "")
		require.Equal(t, want, it.Await(t, store.owners))
	}
}
