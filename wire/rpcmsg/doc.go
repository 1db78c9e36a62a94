// Package rpcmsg holds the types of bebop/rpc.bop: the records of the RPC
// protocol itself. Package rpc speaks them for you.
package rpcmsg

//go:generate go run ../../cmd/tensorbop build --go_out=. bebop/rpc.bop
