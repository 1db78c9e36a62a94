//go:build !race

package asm

func raceRead[T any]([]T) {}

func raceWrite[T any]([]T) {}

func raceReadWords([]byte, int, int) {}
