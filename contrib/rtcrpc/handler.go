package rtcrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/sdp/v3"
	"github.com/pion/webrtc/v4"

	"github.com/tensorbop/tensorbop/rpc"
)

// A peer that has not opened its channel after this long is dropped.
const connectTimeout = 15 * time.Second

// A Handler answers WebRTC offers. A client posts its offer as application/sdp, and gets
// the answer with all the server's candidates. The offer's own candidates are ignored,
// so that nobody can make the server send packets to an address of their choice.
//
// To stop gracefully, call [rpc.Server.Shutdown], and then Close.
type Handler struct {
	server *rpc.Server
	config Config

	mu     sync.Mutex
	peers  map[*webrtc.PeerConnection]struct{}
	closed bool
}

// NewHandler returns a handler whose peers call server over their first data channel.
func NewHandler(server *rpc.Server, config Config) *Handler {
	return &Handler{server: server, config: config, peers: map[*webrtc.PeerConnection]struct{}{}}
}

// Close ends every peer connection, and refuses new ones.
func (h *Handler) Close() (err error) {
	h.mu.Lock()
	peers := slices.Collect(maps.Keys(h.peers))
	h.closed = true
	h.mu.Unlock()
	for _, peer := range peers {
		err = errors.Join(err, peer.Close())
	}
	return err
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Add("Vary", "Origin")
	if origin := r.Header.Get("Origin"); !h.allows(origin, r) {
		http.Error(w, "pages of this origin may not connect (see rtcrpc.Config.Origins)", http.StatusForbidden)
		return
	} else if origin != "" {
		w.Header().Set("Access-Control-Allow-Origin", origin)
	}
	switch kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); {
	case r.Method == http.MethodOptions:
		w.Header().Set("Access-Control-Allow-Headers", "content-type, authorization")
		w.WriteHeader(http.StatusNoContent)
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", "POST, OPTIONS")
		http.Error(w, "post a WebRTC offer here", http.StatusMethodNotAllowed)
	case kind != sdpType:
		http.Error(w, "the offer must be of type "+sdpType, http.StatusUnsupportedMediaType)
	default:
		if status, err := h.serveOffer(w, r); err != nil {
			http.Error(w, err.Error(), status)
		}
	}
}

func (h *Handler) allows(origin string, r *http.Request) bool {
	own := strings.EqualFold(origin, "https://"+r.Host) || r.TLS == nil && strings.EqualFold(origin, "http://"+r.Host)
	return origin == "" || own || slices.ContainsFunc(h.config.Origins, func(allowed string) bool {
		return allowed == "*" || strings.EqualFold(strings.TrimSuffix(allowed, "/"), origin)
	})
}

func (h *Handler) serveOffer(w http.ResponseWriter, r *http.Request) (status int, err error) {
	offer, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxSDP))
	if err != nil {
		return http.StatusBadRequest, fmt.Errorf("cannot read the offer, which may have %d bytes: %w", maxSDP, err)
	}
	peer, err := h.add()
	if err != nil {
		return http.StatusServiceUnavailable, err
	}
	answer, err := answer(r.Context(), peer, string(offer))
	if err != nil {
		h.remove(peer)
		return http.StatusBadRequest, fmt.Errorf("cannot answer the offer: %w", err)
	}
	w.Header().Set("Content-Type", sdpType)
	w.WriteHeader(http.StatusCreated)
	_, _ = io.WriteString(w, answer) // a peer that misses it is dropped after connectTimeout
	return http.StatusCreated, nil
}

func answer(ctx context.Context, peer *webrtc.PeerConnection, offer string) (string, error) {
	description := webrtc.SessionDescription{Type: webrtc.SDPTypeOffer, SDP: offer}
	parsed, err := description.Unmarshal()
	if err != nil {
		return "", err
	}
	if len(parsed.MediaDescriptions) != 1 || parsed.MediaDescriptions[0].MediaName.Media != "application" {
		return "", errors.New("it must be for a data channel, and for no audio or video")
	}
	media := parsed.MediaDescriptions[0]
	media.Attributes = slices.DeleteFunc(media.Attributes, sdp.Attribute.IsICECandidate)
	text, err := parsed.Marshal()
	if err == nil {
		err = peer.SetRemoteDescription(webrtc.SessionDescription{Type: webrtc.SDPTypeOffer, SDP: string(text)})
	}
	if err == nil {
		description, err = peer.CreateAnswer(nil)
	}
	if err != nil {
		return "", err
	}
	return describe(ctx, peer, description)
}

// add returns a new peer connection, which lasts as long as its first channel.
func (h *Handler) add() (*webrtc.PeerConnection, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil, errors.New("the server is shutting down")
	}
	if len(h.peers) >= cmp.Or(h.config.MaxPeers, 256) {
		return nil, errors.New("the server has too many peers (raise the limit with rtcrpc.Config.MaxPeers)")
	}
	peer, err := h.config.newPeer()
	if err != nil {
		return nil, err
	}
	h.peers[peer] = struct{}{}
	remove := func() { h.remove(peer) }
	timeout := time.AfterFunc(connectTimeout, remove)
	whenEnded(peer, func() {
		timeout.Stop()
		remove()
	})
	var opened atomic.Bool
	peer.OnDataChannel(func(channel *webrtc.DataChannel) {
		if timeout.Stop(); opened.Swap(true) {
			go remove() // pion keeps each channel for as long as the connection
			return
		}
		s, err := newSession(channel, func(s *stream) { go h.server.ServeConn(s) })
		if err != nil {
			go remove()
			return
		}
		channel.OnClose(func() {
			s.fail(errChannelClosed)
			remove()
		})
	})
	return peer, nil
}

func (h *Handler) remove(peer *webrtc.PeerConnection) {
	_ = peer.Close() // nobody is left to tell
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.peers, peer)
}
