// Package quicrpc carries calls over QUIC, as HTTP/3 or as WebTransport, on quic-go.
// Handlers and generated clients are the same as on a socket.
//
// A [Server] speaks both on one UDP port. HTTP/3 uses the binding of package httprpc.
// WebTransport gives a browser every type of method on one connection: each
// bidirectional stream of a session is like a socket.
//
// # Hazards
//
// A browser lets any page open a WebTransport session, so the server refuses other
// origins than its own unless [WithOrigins] names them. The server accepts no 0-RTT
// data, which an attacker could replay.
package quicrpc
