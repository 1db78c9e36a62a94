// Package plugin holds the types of bebop/plugin.bop. A code generator reads one
// [CodeGeneratorRequest] from standard input and writes one
// [CodeGeneratorResponse] to standard output.
package plugin

//go:generate go run ../../cmd/tensorbop build --go_out=. bebop/plugin.bop
