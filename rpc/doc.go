// Package rpc is Bebop's remote procedure call protocol over TCP, TLS, Unix
// sockets or any net.Conn. HTTP, WebSocket, batches, futures and compression are
// subpackages.
//
// Most programs use it through generated stubs. A [Server] gets its methods from
// a generated Register function, and a generated client wraps a [Client]:
//
//	server := rpc.NewServer()
//	RegisterGreeterServer(server, greeter{})
//	listener, err := rpc.Listen("tcp://127.0.0.1:7000", nil)
//	go server.Serve(listener)
//
//	client, err := rpc.Dial("tcp://127.0.0.1:7000")
//	reply, err := NewGreeterClient(client).SayHello(ctx, &HelloRequest{Name: "Ada"})
//
// A call fails with an [*Error]. A handler finds its call's metadata, cursor and
// peer with [CallFrom].
//
// # Lifetimes
//
// When a Send returns, the message's memory is the caller's again. A received
// message has a garbage-collected buffer of its own, and its strings and arrays
// are views of that, valid for as long as they are held. [WithArena], [WithReuse]
// and [WithRequestReuse] trade that for no allocation, and each states how long
// a message then lives.
//
// # Hazards
//
// A stream holds a connection until it has been read to its end or closed, or
// its context is done. A server lets anyone call who can connect, unless it has
// an interceptor such as [RequireToken] or requires client certificates.
package rpc
