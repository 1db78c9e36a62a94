package schema

import "github.com/tensorbop/tensorbop/schema/internal/syntax"

// Format returns a schema's text in the standard layout, with all its comments.
// Formatting the result changes nothing. It reads no imports, and uses the path
// only for its error, which is of type [Diagnostics].
func Format(path string, text []byte) ([]byte, error) {
	var report syntax.Report
	if src := syntax.NewSource(path, text, &report); src != nil {
		if f := syntax.Parse(src, &report); report.Errors() == 0 {
			return []byte(syntax.Format(f)), nil
		}
	}
	return nil, diagnostics(&report)
}
