// Package frozen2 is code as the generator wrote it from frozen2.bop when it
// first named codec.Version2. Like package frozen, it stands for users' files:
// never regenerate or edit it.
package frozen2
