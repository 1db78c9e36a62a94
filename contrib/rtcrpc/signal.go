package rtcrpc

import (
	"context"
	"net/http"

	"github.com/pion/ice/v4"
	"github.com/pion/webrtc/v4"
)

const (
	sdpType = "application/sdp"
	maxSDP  = 64 << 10
)

// Config configures the signalling of [NewHandler] and [Dial]. The zero value uses
// every network interface, and no STUN or TURN server.
type Config struct {
	// API makes the peer connections. Set it to choose ports, interfaces or a public address.
	API *webrtc.API
	// Peer configures each peer connection, as with STUN and TURN servers.
	Peer webrtc.Configuration

	// Origins are those of the pages, such as "https://app.example", that may use a
	// handler; "*" lets any page. The handler's own origin always may, as may a program.
	Origins []string
	// MaxPeers limits a handler's open peer connections. Zero means 256.
	MaxPeers int

	// HTTPClient sends the offer of Dial. Nil means [http.DefaultClient].
	HTTPClient *http.Client
}

func (c *Config) newPeer() (*webrtc.PeerConnection, error) {
	api := c.API
	if api == nil {
		var settings webrtc.SettingEngine
		settings.SetIncludeLoopbackCandidate(true)
		settings.SetICEMulticastDNSMode(ice.MulticastDNSModeDisabled)
		api = webrtc.NewAPI(webrtc.WithSettingEngine(settings))
	}
	return api.NewPeerConnection(c.Peer)
}

// describe makes description the peer's own, and returns it with all the peer's candidates.
func describe(ctx context.Context, peer *webrtc.PeerConnection, description webrtc.SessionDescription) (string, error) {
	gathered := webrtc.GatheringCompletePromise(peer)
	if err := peer.SetLocalDescription(description); err != nil {
		return "", err
	}
	select {
	case <-gathered:
		return peer.LocalDescription().SDP, nil
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// whenEnded calls ended, perhaps more than once, when the connection fails or is closed.
func whenEnded(peer *webrtc.PeerConnection, ended func()) {
	peer.OnConnectionStateChange(func(state webrtc.PeerConnectionState) {
		if state == webrtc.PeerConnectionStateFailed || state == webrtc.PeerConnectionStateClosed {
			ended()
		}
	})
}
