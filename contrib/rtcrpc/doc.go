// Package rtcrpc carries calls over a WebRTC data channel, on pion. Handlers and
// generated clients are the same as on a socket.
//
// One ordered, reliable channel carries any number of calls of every type, each with
// flow control of its own. With signalling of your own, give the two ends of a channel
// to [Serve] and [NewClient]. For a server that its clients can reach, [NewHandler] and
// [Dial] do the signalling in one HTTP request.
//
// # Hazards
//
// WebRTC encrypts the channel, but only the signalling proves who is at the other end.
// So serve the handler over HTTPS, and authenticate callers with tokens.
package rtcrpc
