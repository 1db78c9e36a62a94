//go:build !linux

package rpc_test

func descriptorLimit() int { return 10_000 }
