// Package wsrpc carries calls over WebSocket, which gives a browser every type of
// method. Handlers and generated clients are the same as on a socket.
//
// Each call has a connection of its own. The client's first binary message is
// the CallHeader, and each later message, either way, is exactly one frame.
//
// [NewHandler] serves an [rpc.Server]. Importing the package lets [rpc.Dial]
// take ws:// and wss:// URLs.
//
// # Hazards
//
// A browser lets any page open a WebSocket, with the user's cookies, so the handler
// refuses other origins than its own unless [WithOrigins] names them. The headers
// of the handshake, apart from HTTP's own, are added to the call's metadata, and win
// over it. Behind a proxy, [rpc.Peer] describes the proxy.
package wsrpc
