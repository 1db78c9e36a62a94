package rtcrpc

import (
	"context"
	"errors"
	"net"

	"github.com/pion/webrtc/v4"

	"github.com/tensorbop/tensorbop/rpc"
)

const scheme = "webrtc"

// Serve runs the calls that arrive on channel, until the channel closes. It returns at
// once. Call it before any message can arrive, as within OnDataChannel. It takes over
// the channel's event handlers.
func Serve(server *rpc.Server, channel *webrtc.DataChannel) error {
	_, err := newSession(channel, func(s *stream) { go server.ServeConn(s) })
	return err
}

// NewClient returns a client that calls over channel, which need not be open yet. It
// takes over the channel's event handlers. Closing the client leaves the channel open,
// and once the channel has closed, calls fail with [rpc.Unavailable].
func NewClient(channel *webrtc.DataChannel, opts ...rpc.ClientOption) (*rpc.Client, error) {
	s, err := newSession(channel, nil)
	if err != nil {
		return nil, err
	}
	return newClient("peer", s.open, opts)
}

func newClient(host string, open func(context.Context) (net.Conn, error), opts []rpc.ClientOption) (*rpc.Client, error) {
	dial := rpc.WithDialer(func(ctx context.Context, _, _ string) (net.Conn, error) { return open(ctx) })
	return rpc.Dial(scheme+"://"+host, append([]rpc.ClientOption{dial}, opts...)...)
}

var errUnreliable = errors.New("rtcrpc: the data channel must be ordered and reliable")

func isReliable(channel *webrtc.DataChannel) bool {
	return channel.Ordered() && channel.MaxRetransmits() == nil && channel.MaxPacketLifeTime() == nil
}

// An address names the transport, which rpc reports as that of the peer.
type address struct{}

func (address) Network() string { return scheme }
func (address) String() string  { return scheme }

// remoteAddress returns where the channel's packets go, if that is known.
func remoteAddress(channel *webrtc.DataChannel) net.Addr {
	pair, err := channel.Transport().Transport().ICETransport().GetSelectedCandidatePair()
	if err != nil || pair == nil {
		return address{}
	}
	return &net.UDPAddr{IP: net.ParseIP(pair.Remote.Address), Port: int(pair.Remote.Port)}
}
