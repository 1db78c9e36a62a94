// Package sample holds the record types of package store's tests and examples.
package sample

//go:generate go run ../../../../cmd/tensorbop build sample.bop --go_out=.
