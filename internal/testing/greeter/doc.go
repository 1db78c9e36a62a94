// Package greeter is the service of package rpc's examples.
package greeter

//go:generate go run ../../../cmd/tensorbop build --go_out=. greeter.bop
//go:generate go run ../../../cmd/tensorbop build --python_out=../../../python/tests greeter.bop
