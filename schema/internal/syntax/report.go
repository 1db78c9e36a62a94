package syntax

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// MaxErrors is the number of errors after which a Report drops the rest. Warnings are counted apart.
const MaxErrors = 100

// Diagnostic is an error or a warning about a place in a file.
type Diagnostic struct {
	Source  *Source
	Span    Span
	Warning bool
	Message string
	Hint    string
}

// Report collects diagnostics. The zero value is empty.
type Report struct {
	list             []*Diagnostic
	errors, warnings int
}

// Errorf adds an error. It returns nil if the report is full, which Hintf and Suggest accept.
func (r *Report) Errorf(src *Source, at Span, format string, args ...any) *Diagnostic {
	if r.errors++; r.errors > MaxErrors {
		return nil
	}
	return r.add(&Diagnostic{Source: src, Span: at, Message: fmt.Sprintf(format, args...)})
}

// Warnf adds a warning, as Errorf adds an error.
func (r *Report) Warnf(src *Source, at Span, format string, args ...any) *Diagnostic {
	if r.warnings++; r.warnings > MaxErrors {
		return nil
	}
	return r.add(&Diagnostic{Source: src, Span: at, Warning: true, Message: fmt.Sprintf(format, args...)})
}

func (r *Report) add(d *Diagnostic) *Diagnostic {
	r.list = append(r.list, d)
	return d
}

// Errors returns the number of errors, those dropped included.
func (r *Report) Errors() int { return r.errors }

// Sorted returns the diagnostics by file and position.
func (r *Report) Sorted() []*Diagnostic {
	slices.SortStableFunc(r.list, func(a, b *Diagnostic) int {
		return cmp.Or(cmp.Compare(a.Source.Path, b.Source.Path), cmp.Compare(a.Span.Off, b.Span.Off))
	})
	return r.list
}

// Hintf says how to mend the fault.
func (d *Diagnostic) Hintf(format string, args ...any) {
	if d != nil {
		d.Hint = fmt.Sprintf(format, args...)
	}
}

// Suggest hints at the candidate that name is likely a misspelling of, if there is one.
func (d *Diagnostic) Suggest(name string, candidates iter.Seq[string]) {
	if d == nil {
		return
	}
	if best := Nearest(name, candidates); best != "" {
		d.Hintf("did you mean %q?", best)
	}
}

// Nearest returns the candidate closest to name, or "" if none is close.
func Nearest(name string, candidates iter.Seq[string]) string {
	if len(name) > 128 {
		return ""
	}
	name = strings.ToLower(name)
	limit := min(max(len(name)/3, 1), 3)
	best, least := "", limit+1
	for c := range candidates {
		if len(c) > len(name)+limit || len(c) < len(name)-limit {
			continue
		}
		if n := distance(name, strings.ToLower(c)); n < least || n == least && c < best {
			best, least = c, n
		}
	}
	return best
}

// distance counts the insertions, deletions, replacements and swaps of neighbours that turn a into b.
func distance(a, b string) int {
	n := len(b) + 1
	rows := make([]int, 3*n)
	older, old, row := rows[:n], rows[n:2*n], rows[2*n:]
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		older, old, row = old, row, older
		row[0] = i
		for j := 1; j < n; j++ {
			row[j] = min(old[j], row[j-1], old[j-1]) + 1
			if a[i-1] == b[j-1] {
				row[j] = old[j-1]
			} else if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], older[j-2]+1)
			}
		}
	}
	return row[n-1]
}
