//go:build unix && !linux && !darwin && !freebsd

package vm

func lockLimit() string { return "" }
