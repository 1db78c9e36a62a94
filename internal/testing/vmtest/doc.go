// Package vmtest helps tests of locked memory and of cold pages, on Linux.
package vmtest
