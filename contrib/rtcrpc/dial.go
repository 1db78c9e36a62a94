package rtcrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/pion/webrtc/v4"

	"github.com/tensorbop/tensorbop/rpc"
)

// linger is how long a peer connection outlives its last stream. A cancelled call closes
// its stream, and the next call should not need signalling for that.
const linger = 250 * time.Millisecond

// Dial is [rpc.Dial] for the http:// or https:// URL of a [Handler]. The client makes a
// peer connection when it needs one, and again if that ends.
func Dial(rawURL string, config Config, opts ...rpc.ClientOption) (*rpc.Client, error) {
	u, err := url.Parse(rawURL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, errors.New("rtcrpc: the URL of a signalling handler must start with http:// or https://")
	}
	d := &dialer{url: rawURL, config: config, turn: make(chan struct{}, 1)}
	return newClient(u.Host, d.open, opts)
}

// A dialer opens the streams of one client.
type dialer struct {
	url     string
	config  Config
	turn    chan struct{} // a lock on current that a context can stop waiting for
	current *session
}

func (d *dialer) open(ctx context.Context) (net.Conn, error) {
	select {
	case d.turn <- struct{}{}:
		defer func() { <-d.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if d.current != nil {
		if conn, err := d.current.open(ctx); err == nil || ctx.Err() != nil {
			return conn, err
		}
	}
	peer, err := d.config.newPeer()
	if err != nil {
		return nil, err
	}
	conn, err := d.connect(ctx, peer)
	if err != nil {
		d.current = nil
		_ = peer.Close()
	}
	return conn, err
}

// connect makes the current session, and opens its first stream.
func (d *dialer) connect(ctx context.Context, peer *webrtc.PeerConnection) (net.Conn, error) {
	channel, err := peer.CreateDataChannel("bebop", nil)
	if err != nil {
		return nil, err
	}
	s, err := newSession(channel, nil)
	if err != nil {
		return nil, err
	}
	end := func() {
		s.fail(errChannelClosed)
		_ = peer.Close()
	}
	whenEnded(peer, end)
	channel.OnClose(end)
	s.onEmpty = func() { s.endIfUnused(s.lastID, end) }
	d.current = s

	offer, err := peer.CreateOffer(nil)
	if err == nil {
		offer.SDP, err = describe(ctx, peer, offer)
	}
	answer := webrtc.SessionDescription{Type: webrtc.SDPTypeAnswer}
	if err == nil {
		answer.SDP, err = d.post(ctx, offer.SDP)
	}
	if err == nil {
		err = peer.SetRemoteDescription(answer)
	}
	if err != nil {
		return nil, err
	}
	return s.open(ctx)
}

// endIfUnused calls end after linger, unless a stream after lastID has opened by then.
func (s *session) endIfUnused(lastID uint32, end func()) {
	time.AfterFunc(linger, func() {
		s.mu.Lock()
		unused := s.lastID == lastID
		if unused {
			s.err = errChannelClosed
		}
		s.mu.Unlock()
		if unused {
			end()
		}
	})
}

func (d *dialer) post(ctx context.Context, offer string) (answer string, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, d.url, strings.NewReader(offer))
	if err != nil {
		return "", err
	}
	request.Header.Set("Content-Type", sdpType)
	request.Close = true // the next offer may never come
	response, err := cmp.Or(d.config.HTTPClient, http.DefaultClient).Do(request)
	if err != nil {
		return "", cmp.Or(errors.Unwrap(err), err) // without the URL, whose query may be secret
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxSDP))
	if response.StatusCode != http.StatusCreated {
		return "", fmt.Errorf("the offer got HTTP status %s: %.200q", response.Status, strings.TrimSpace(string(body)))
	}
	return string(body), err
}
