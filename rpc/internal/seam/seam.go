// Package seam joins package rpc to its subpackages, without either exporting
// anything for it. It has the types that they exchange, and [Of], with which a
// subpackage reaches the internals of a public type such as rpc.Server.
//
// A transport in a subpackage moves one call's frames as a pair of byte streams,
// and rpc does all the rest.
package seam

// Internals holds what a public type shares with the other packages under rpc. The
// type embeds it through an unexported alias, and so gains no exported name.
type Internals[T any] struct{ value T }

func (i *Internals[T]) internals() *T { return &i.value }

// Of returns the internals that owner embeds.
func Of[T any](owner interface{ internals() *T }) *T { return owner.internals() }
