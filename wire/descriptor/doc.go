// Package descriptor holds the types of bebop/descriptor.bop, which describe
// compiled schemas. [Of] returns those of a generated type.
package descriptor

//go:generate go run ../../cmd/tensorbop build --go_out=. bebop/descriptor.bop
