// Package msg holds the generated records and stubs of the TensorStore service.
package msg

//go:generate go run ../../../../cmd/tensorbop build --go_out=. --python_out=../../../../python/src/tensorbop/_messages --python_opt=stubs=false ../../tensorstore.bop
