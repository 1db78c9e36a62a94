// Package builtin holds the types of bebop/empty.bop and bebop/any.bop: [Empty],
// the record with nothing to say, and [Any], a record packed with the name of
// its type.
package builtin

//go:generate go run ../../cmd/tensorbop build --go_out=. bebop/any.bop bebop/empty.bop
