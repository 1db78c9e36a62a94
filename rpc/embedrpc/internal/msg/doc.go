// Package msg holds the records and methods of the Embeddings service.
package msg

//go:generate go run ../../../../cmd/tensorbop build --go_out=. ../../embeddings.bop
