// Package jsonvalue holds the types of bebop/json.bop, which carry any JSON
// value in a record. [New] and [Value.Interface] convert from and to the Go
// values that encoding/json uses.
package jsonvalue

//go:generate go run ../../cmd/tensorbop build --go_out=. bebop/json.bop
