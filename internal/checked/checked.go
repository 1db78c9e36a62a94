// Package checked tells whether this is a checked build: one made with -race
// or with the tag tensorbop_checked. A checked build pays to make a stale view
// fail loudly: it poisons reset arenas and protects closed mappings.
package checked
