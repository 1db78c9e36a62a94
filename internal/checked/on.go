//go:build race || tensorbop_checked

package checked

// Enabled reports whether this is a checked build.
const Enabled = true
