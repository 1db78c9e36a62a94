package future

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"sync"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
)

// host qualifies the uids and addresses that mean someone else on each machine,
// as replicas on several machines may share a store.
var host = sync.OnceValue(func() string {
	if name, err := os.Hostname(); err == nil && name != "" {
		return name
	}
	return wire.NewUUID().String()
})

// owner names the caller. Each kind of name has its own prefix, so that no
// identity can pass for an address or a uid.
func (s *service) owner(ctx context.Context) (string, error) {
	peer := rpc.CallFrom(ctx).Peer()
	direct := peer.Transport == "tcp" || peer.Transport == "tls" || peer.Transport == "unix"
	switch {
	case peer.Identity != "":
		return "identity " + peer.Identity, nil
	case !direct && !s.addressOwners:
		return "", rpc.Errorf(rpc.Unauthenticated,
			"futures over %s need an authenticated identity, unless the server has future.WithAddressOwners", peer.Transport)
	case peer.Unix != nil:
		return fmt.Sprintf("uid %d on %s", peer.Unix.UID, host()), nil
	}
	switch ip := addressOf(peer); {
	case !ip.IsValid():
		return "", rpc.Errorf(rpc.Unauthenticated, "futures need an owner, and the caller has no identity, IP address or uid")
	case ip.IsGlobalUnicast():
		return fmt.Sprintf("ip %s", ip), nil
	default:
		return fmt.Sprintf("ip %s on %s", ip, host()), nil
	}
}

// addressOf returns the peer's IP address, if it has one. A Unix socket's name
// can look like one, and is the peer's own choice.
func addressOf(peer rpc.Peer) netip.Addr {
	if peer.Addr == nil {
		return netip.Addr{}
	}
	switch peer.Addr.Network() {
	case "tcp", "tcp4", "tcp6", "udp":
		addr, _ := netip.ParseAddrPort(peer.Addr.String())
		return addr.Addr().Unmap()
	}
	return netip.Addr{}
}
