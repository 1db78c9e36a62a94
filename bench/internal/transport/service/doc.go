// Package service is the Bebop service of the transport benchmark.
package service

//go:generate go run -C ../../../.. ./cmd/tensorbop build --go_out=bench/internal/transport/service bench/internal/transport/service/service.bop
