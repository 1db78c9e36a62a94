// Package httprpc carries calls over HTTP/1.1, HTTP/2 and whatever else speaks to
// an [net/http.Handler]. Handlers and generated clients are the same as on a socket.
//
// [NewHandler] serves an [rpc.Server] within an HTTP server of yours, and
// [NewServer] makes one for it, with timeouts and limits. Importing the package
// lets [rpc.Dial] take these URLs, with any path as a prefix:
//
//	http://host:port   HTTP/1.1, and HTTP/2 without TLS for duplex calls
//	h2c://host:port    HTTP/2 without TLS
//	https://host:port  HTTP/2 or HTTP/1.1, as the server prefers
//
// # Hazards
//
// A request's headers are its call's metadata, apart from HTTP's own, so a handler
// also sees the likes of user-agent and cookie. A caller can send any key: a proxy
// that vouches for one must set that header on every request, not just remove it.
// Behind a proxy, [rpc.Peer] describes the proxy.
package httprpc
