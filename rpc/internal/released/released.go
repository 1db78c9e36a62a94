// Package released understands the errors of a server of v0.1.0, which sends no
// reasons. It is the only code that reads the text of a peer's error. The words here
// are that release's, and never change.
package released

import "strings"

// phrases holds, for each reason, its code and the words that its details contain.
var phrases = map[string]struct{ code, words string }{
	"tensor.no-tensor":   {"NOT_FOUND", "no such tensor"},
	"tensor.changed":     {"ABORTED", "the file changed while it was in use"},
	"tensor.fault":       {"DATA_LOSS", "mmap: memory fault"},
	"tensor.corrupt":     {"DATA_LOSS", "corrupt"},
	"tensor.limit":       {"RESOURCE_EXHAUSTED", "limit exceeded"},
	"tensor.no-space":    {"RESOURCE_EXHAUSTED", "no space left on device"},
	"tensor.quota":       {"RESOURCE_EXHAUSTED", " quota exceeded"},
	"tensor.format":      {"INVALID_ARGUMENT", "unreadable file"},
	"tensor.key":         {"INVALID_ARGUMENT", "bad key"},
	"tensor.unsupported": {"INVALID_ARGUMENT", "unsupported"},
}

// Implies reports whether a status with the named code and this detail has the reason.
func Implies(reason, code, detail string) bool {
	switch reason {
	case "rpc.no-method": // if a handler passed it on, the method's name follows a comma
		return code == "NOT_FOUND" && strings.HasPrefix(detail, "the server has no method with id ") && !strings.Contains(detail, ",")
	case "rpc.deadline":
		return code == "DEADLINE_EXCEEDED" && (detail == "the deadline has passed" || detail == "context deadline exceeded")
	}
	phrase := phrases[reason]
	return code == phrase.code && strings.Contains(detail, phrase.words)
}
