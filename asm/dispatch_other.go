package asm

func detect() []Path { return []Path{Go} }

func prefetch([]byte) {}

func prefetchRows([]byte, int, int, []uint64) {}
