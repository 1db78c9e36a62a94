// Package vmtest helps tests of locked memory, on Linux.
package vmtest
