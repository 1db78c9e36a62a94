// Package builtin embeds the schemas that any file may import as "bebop/NAME.bop".
package builtin

import "embed"

// FS holds the built-in schemas under their import paths.
//
//go:embed bebop/*.bop
var FS embed.FS
