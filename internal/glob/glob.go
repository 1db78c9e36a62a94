// Package glob matches tensor names. The syntax is that of [path.Match], but a
// name has no separators: * and ? match a slash as they do any other character.
package glob

import (
	"fmt"
	"path"
	"strings"
)

// Check returns an error if pattern is malformed.
func Check(pattern string) error {
	if _, err := path.Match(flat(pattern), ""); err != nil {
		return fmt.Errorf("glob %.200q: %w", pattern, err)
	}
	return nil
}

// Match reports whether the whole name matches. A malformed pattern matches nothing.
func Match(pattern, name string) bool {
	ok, _ := path.Match(flat(pattern), flat(name))
	return ok
}

// flat puts a code point that Unicode keeps for internal use in place of each slash.
func flat(s string) string { return strings.ReplaceAll(s, "/", "\uFDD0") }
