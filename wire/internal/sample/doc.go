// Package sample holds generated records of every kind, for tests.
package sample

//go:generate go run ../../../cmd/tensorbop build --go_out=. sample.bop
