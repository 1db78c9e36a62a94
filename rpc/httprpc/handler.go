package httprpc

import (
	"cmp"
	"context"
	"net/http"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// An Option configures a handler.
type Option func(*handler)

// WithOrigins lets pages from these origins, such as "https://app.example", call
// from a browser; "*" lets any page. Their calls carry no cookies. By default
// only pages of the server's own origin can call.
func WithOrigins(origins ...string) Option {
	return func(h *handler) { h.origins = append(h.origins, origins...) }
}

// WithUpgrade passes WebSocket handshakes to another handler, so that one port
// serves both transports. Package wsrpc has that handler.
func WithUpgrade(websocket http.Handler) Option {
	return func(h *handler) { h.upgrade = websocket }
}

type handler struct {
	server  *rpc.Server
	limits  seam.Limits
	origins web.Origins
	upgrade http.Handler
}

// NewHandler returns a handler that runs POST /Service/Method on server, through
// its limits, interceptors and hooks. To serve it below a prefix, use
// [http.StripPrefix]. A handler's context has the values of its request's.
//
// Middleware that wraps the [http.ResponseWriter] must offer Unwrap, as
// [http.ResponseController] describes, or streams will lag and slow peers will
// not be cut off.
func NewHandler(server *rpc.Server, opts ...Option) http.Handler {
	h := &handler{server: server, limits: seam.Of(server).Limits()}
	for _, opt := range opts {
		opt(h)
	}
	return h
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !claim(r) {
		panic(http.ErrAbortHandler) // net/http's way to send no response
	}
	if h.upgrade != nil && strings.EqualFold(r.Header.Get("Upgrade"), "websocket") {
		h.upgrade.ServeHTTP(w, r)
		return
	}
	if r.ProtoMajor == 2 {
		growStack(0)
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	defer cancel()
	x := newExchange(w, r, h.server, h.limits)
	defer x.finish()
	if h.cors(w.Header(), r) {
		x.start(http.StatusNoContent)
		return
	}
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		x.start(http.StatusMethodNotAllowed)
		_, _ = x.Write([]byte("This is a Bebop RPC server. A call is POST /Service/Method.\n"))
		return
	}
	defer context.AfterFunc(r.Context(), func() {
		if !x.reads.Aborted() && !x.writes.Aborted() { // which cancel the request too, but have their own status
			cancel()
		}
	})()
	seam.Of(h.server).Serve(ctx, h.accept(x))
}

// growStack grows the goroutine's stack in one step, while it is shallow. HTTP/2
// starts a goroutine for each request, and growing its stack twice deep within a call
// took a sixth of the server's time.
//
//go:noinline
func growStack(i int) byte {
	var room [8 << 10]byte
	room[i] = 1
	return room[len(room)-1-i]
}

// accept turns a request into a call.
func (h *handler) accept(x *exchange) seam.Incoming {
	r := x.r
	call := web.Incoming(r, "http")
	id, method := route(h.server, r.URL.Path)
	call.Method, call.Interrupt, call.Request = id, x.interrupt, x
	headers, forbidden := h.origins.Headers(r, "Cookie") // a page sets Authorization itself
	if call.Refuse = cmp.Or(parseCallHeader(headers, &call.Header), forbidden); call.Refuse == nil {
		call.Refuse = h.check(r, method, call.Header)
	}
	switch x.deadline = call.Deadline; {
	case method == nil || call.Refuse != nil:
	case hasBareRequest(method):
		request := h.bareRequest(x, &call.Header)
		call.Request, call.LimitRequest = request, func(bytes int) { request.limit = bytes }
		x.bare = request
	case r.ProtoMajor == 1:
		call.Request = x.readAhead()
	}
	if mediaType(r.Header) != typeStream {
		call.Response = &unaryResponse{exchange: x, encoding: call.Metadata[web.KeyEncoding]}
		return call
	}
	response := &streamResponse{exchange: x}
	if call.Response = response; method != nil && method.Type == rpc.TypeDuplex && r.ProtoMajor > 1 {
		_, _ = response.Write(nil) // a client may wait for the headers before it sends
	}
	return call
}

// check returns the reason, if any, why a request cannot call method.
func (h *handler) check(r *http.Request, method *rpc.Method, header seam.Header) error {
	if method == nil {
		return nil
	}
	// No form can send these types, so a browser asks before another site's page calls.
	if got, want := mediaType(r.Header), contentType(method); got != want {
		return rpc.Errorf(rpc.Unimplemented, "%s is a %s method: its content type is %s, not %.60q", method, method.Type, want, got)
	}
	if method.Type == rpc.TypeDuplex && r.ProtoMajor < 2 {
		return rpc.Errorf(rpc.Unimplemented, "%s is a duplex method, which needs HTTP/2 or WebSocket, not %s", method, r.Proto)
	}
	if !hasBareRequest(method) && encodingOf(r.Header) != "" {
		return rpc.Errorf(rpc.Unimplemented, "a body of frames takes no content-encoding: compress each frame")
	}
	if size := len(seam.AppendCallHeader(nil, header)); size > h.limits.MetadataSize {
		return rpc.Errorf(rpc.ResourceExhausted,
			"headers of %d bytes are over the limit of %d (raise it with rpc.WithMaxMetadataSize on the server)",
			size, h.limits.MetadataSize)
	}
	return web.CheckConnectionLimit(r)
}

// A bareRequest is a bareBody with the deadline of its exchange.
type bareRequest struct {
	bareBody
	readDeadliner
}

func (h *handler) bareRequest(x *exchange, header *seam.Header) *bareRequest {
	body := bareBody{body: x, length: x.r.ContentLength, flags: frame.End, limit: h.limits.MessageSize, side: "server"}
	body.progress = x.renewReadDeadline
	if name := encodingOf(x.r.Header); name != "" {
		body.flags |= frame.Compressed
		if header.Metadata == nil {
			header.Metadata = map[string]string{}
		}
		if header.Metadata[web.KeyEncoding] == "" {
			// Only a caller that speaks of the protocol's codecs gets a compressed answer.
			header.Metadata[web.KeyAccept] = "identity"
		}
		header.Metadata[web.KeyEncoding] = name
	}
	return &bareRequest{body, x}
}

// cors adds the headers that let a page read the response, and reports whether
// r only asks for them.
func (h *handler) cors(out http.Header, r *http.Request) (preflight bool) {
	if len(h.origins) == 0 {
		return false
	}
	out.Add("Vary", "Origin")
	origin := r.Header.Get("Origin")
	if origin == "" || !h.origins.Allow(origin) {
		return false
	}
	out.Set("Access-Control-Allow-Origin", origin)
	if r.Method != http.MethodOptions {
		out.Set("Access-Control-Expose-Headers", "*")
		return false
	}
	out.Set("Access-Control-Allow-Methods", http.MethodPost)
	out["Access-Control-Allow-Headers"] = r.Header["Access-Control-Request-Headers"]
	out.Set("Access-Control-Max-Age", "7200")
	return true
}
