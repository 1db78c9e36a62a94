package rtcrpc_test

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/webrtc/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/contrib/rtcrpc"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// loopback keeps every packet on 127.0.0.1.
func loopback() rtcrpc.Config {
	var settings webrtc.SettingEngine
	settings.SetIncludeLoopbackCandidate(true)
	settings.SetIPFilter(net.IP.IsLoopback)
	settings.SetNetworkTypes([]webrtc.NetworkType{webrtc.NetworkTypeUDP4})
	settings.SetICEMulticastDNSMode(ice.MulticastDNSModeDisabled)
	return rtcrpc.Config{API: webrtc.NewAPI(webrtc.WithSettingEngine(settings))}
}

func serve(t *testing.T, server *rpc.Server, config rtcrpc.Config) string {
	handler := rtcrpc.NewHandler(server, config)
	web := httptest.NewServer(handler)
	t.Cleanup(func() {
		web.Close()
		assert.NoError(t, handler.Close())
	})
	return web.URL
}

func dial(url string, opts ...rpc.ClientOption) (*rpc.Client, error) {
	return rtcrpc.Dial(url, loopback(), opts...)
}

func TestConformance(t *testing.T) {
	conformance.Run(t, conformance.Transport{Peer: "webrtc", Dial: dial,
		Start: func(t *testing.T, server *rpc.Server) (string, []rpc.ClientOption) {
			return serve(t, server, loopback()), nil
		},
	})
}

func newPeer(t *testing.T) *webrtc.PeerConnection {
	peer, err := loopback().API.NewPeerConnection(webrtc.Configuration{})
	require.NoError(t, err)
	t.Cleanup(func() { _ = peer.Close() })
	return peer
}

func describe(t *testing.T, peer *webrtc.PeerConnection, description webrtc.SessionDescription) webrtc.SessionDescription {
	gathered := webrtc.GatheringCompletePromise(peer)
	require.NoError(t, peer.SetLocalDescription(description))
	<-gathered
	return *peer.LocalDescription()
}

func offerFrom(t *testing.T, peer *webrtc.PeerConnection) webrtc.SessionDescription {
	offer, err := peer.CreateOffer(nil)
	require.NoError(t, err)
	return describe(t, peer, offer)
}

// servedChannel signals by hand, and returns a channel whose other end a server has.
func servedChannel(t *testing.T, handle conformance.Handler) *webrtc.DataChannel {
	near, far := newPeer(t), newPeer(t)
	far.OnDataChannel(func(channel *webrtc.DataChannel) {
		assert.NoError(t, rtcrpc.Serve(conformance.NewServer(handle), channel))
	})
	channel, err := near.CreateDataChannel("any label", nil)
	require.NoError(t, err)
	require.NoError(t, far.SetRemoteDescription(offerFrom(t, near)))
	answer, err := far.CreateAnswer(nil)
	require.NoError(t, err)
	require.NoError(t, near.SetRemoteDescription(describe(t, far, answer)))
	return channel
}

func TestSignallingOfOnesOwn(t *testing.T) {
	channel := servedChannel(t, conformance.Echo)
	client, err := rtcrpc.NewClient(channel, rpc.WithBackoff(rpc.Backoff{Attempts: 1}))
	require.NoError(t, err)
	defer client.Close()
	request := rpc.Raw(strings.Repeat("several windows ", 200_000))
	response, err := conformance.Unary.Call(t.Context(), client, &request)
	require.NoError(t, err)
	require.True(t, string(request) == string(*response))

	require.NoError(t, channel.Close())
	_, err = conformance.Unary.Call(t.Context(), client, nil)
	require.Equal(t, rpc.Unavailable, rpc.CodeOf(err), "%v", err)
}

func TestAnUnreliableChannelIsRefused(t *testing.T) {
	for _, settings := range []webrtc.DataChannelInit{{Ordered: new(false)}, {MaxRetransmits: new(uint16(3))}, {MaxPacketLifeTime: new(uint16(9))}} {
		channel, err := newPeer(t).CreateDataChannel("", &settings)
		require.NoError(t, err)
		_, err = rtcrpc.NewClient(channel)
		require.ErrorContains(t, err, "ordered and reliable")
		require.ErrorContains(t, rtcrpc.Serve(rpc.NewServer(), channel), "ordered and reliable")
	}
}

func TestABrokenProtocolClosesTheChannel(t *testing.T) {
	limittest.Run(t, 256<<20, brokenMessages, "Unread bytes of a WebRTC stream")
}

func brokenMessages(t *testing.T) {
	message := func(kind byte, id uint32, payload ...byte) []byte {
		return append(binary.LittleEndian.AppendUint32([]byte{kind}, id), payload...)
	}
	neverReads := func(ctx context.Context, _ *conformance.Stream) error {
		<-ctx.Done()
		return ctx.Err()
	}
	upload, err := (&rpcmsg.CallHeader{MethodID: wire.Some(conformance.Upload.ID)}).EncodeBebop(nil, nil)
	require.NoError(t, err)
	open, flood := message(1, 1), slices.Repeat([][]byte{message(2, 1, make([]byte, 16_000)...)}, 70)
	for name, messages := range map[string][][]byte{
		"short":           {{1, 0}},
		"unknown kind":    {open, message(9, 1)},
		"unopened stream": {message(2, 7, 0)},
		"repeated id":     {open, open},
		"unearned credit": {open, message(3, 1, 1, 0, 0, 0)},
		"cut credit":      {open, message(3, 1, 0)},
		"over its credit": append([][]byte{open, message(2, 1, upload...)}, flood...),
	} {
		t.Run(name, func(t *testing.T) {
			channel, closed := servedChannel(t, neverReads), make(chan struct{})
			channel.OnClose(func() { close(closed) })
			channel.OnOpen(func() {
				for _, m := range messages {
					_ = channel.Send(m) // the channel may close before the last
				}
			})
			select {
			case <-closed:
			case <-time.After(30 * time.Second):
				t.Fatal("the channel stayed open")
			}
		})
	}
}

func post(t *testing.T, url, origin, kind, body string) (*http.Response, string) {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader(body))
	require.NoError(t, err)
	request.Header, request.Close = http.Header{"Origin": {origin}, "Content-Type": {kind}}, true
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return response, string(text)
}

func channelOffer(t *testing.T) string {
	peer := newPeer(t)
	_, err := peer.CreateDataChannel("", nil)
	require.NoError(t, err)
	return offerFrom(t, peer).SDP
}

func TestWhatTheHandlerRefuses(t *testing.T) {
	limittest.Run(t, 256<<20, refusedOffers, "Open WebRTC peers", "A WebRTC offer")
}

func refusedOffers(t *testing.T) {
	config := loopback()
	config.Origins, config.MaxPeers = []string{"https://app.example"}, 1
	url, offer := serve(t, rpc.NewServer(), config), channelOffer(t)
	for _, c := range []struct {
		origin, kind, body string
		status             int
		text               string
	}{
		{"https://other.example", "application/sdp", offer, 403, "Config.Origins"},
		{"", "text/plain", offer, 415, "application/sdp"},
		{"", "application/sdp", "nonsense", 400, "cannot answer the offer"},
		{"", "application/sdp", strings.Repeat("a", 64<<10+1), 400, "65536 bytes"},
		{"", "application/sdp", strings.Replace(offer, "m=application", "m=audio", 1), 400, "no audio or video"},
		{"https://app.example", "application/sdp", offer, 201, "a=candidate:"},
		{url, "application/sdp", offer, 503, "Config.MaxPeers"},
	} {
		response, text := post(t, url, c.origin, c.kind, c.body)
		assert.Equal(t, c.status, response.StatusCode, text)
		assert.Contains(t, text, c.text)
		if c.status != 403 {
			assert.Equal(t, c.origin, response.Header.Get("Access-Control-Allow-Origin"))
		}
	}
}

func TestAnOffersCandidatesGetNoPacket(t *testing.T) {
	bystander, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	defer bystander.Close()
	candidate := "a=candidate:1 1 udp 2130706431 " + strings.Replace(bystander.LocalAddr().String(), ":", " ", 1) + " typ host\r\n"
	offer := strings.Replace(channelOffer(t), "a=candidate:", candidate+"a=candidate:", 1)
	require.Contains(t, offer, candidate)
	response, text := post(t, serve(t, rpc.NewServer(), loopback()), "", "application/sdp", offer)
	require.Equal(t, http.StatusCreated, response.StatusCode, text)
	require.NoError(t, bystander.SetReadDeadline(time.Now().Add(time.Second)))
	_, err = bystander.Read(make([]byte, 1500))
	require.ErrorContains(t, err, "timeout")
}
