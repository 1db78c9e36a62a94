package schema

import (
	"fmt"
	"strings"
	"unicode"

	"golang.org/x/text/width"

	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// Diagnostic is an error or a remark about a place in a schema.
type Diagnostic struct {
	Severity plugin.DiagnosticSeverity
	// File is the schema's path, or empty if the diagnostic has no place.
	File string
	// Line and Column count from 1, the column in characters. They are 0 if unknown.
	Line, Column int
	Message      string
	// Hint says how to mend the fault, and may be empty.
	Hint string

	excerpt string // the line, and carets below it
}

var severityNames = [256]string{"error", "warning", "info", "hint"}

// String returns "file:line:column: severity: message", then the source line with carets below the place, then the hint.
func (d Diagnostic) String() string {
	var b strings.Builder
	switch {
	case d.Line > 0:
		fmt.Fprintf(&b, "%s:%d:%d: ", d.File, d.Line, d.Column)
	case d.File != "":
		b.WriteString(d.File + ": ")
	}
	b.WriteString(severityNames[d.Severity] + ": " + d.Message + d.excerpt)
	if d.Hint != "" {
		b.WriteString("\n    hint: " + d.Hint)
	}
	return strings.Map(printable, b.String())
}

// printable keeps a schema's control characters from reaching a terminal.
func printable(c rune) rune {
	if unicode.IsControl(c) && c != '\n' && c != '\t' {
		return unicode.ReplacementChar
	}
	return c
}

// Diagnostics is a list of diagnostics. As an error it holds at least one of the severity error.
type Diagnostics []Diagnostic

// Error returns the diagnostics one below the other.
func (list Diagnostics) Error() string {
	lines := make([]string, len(list))
	for i, d := range list {
		lines[i] = d.String()
	}
	return strings.Join(lines, "\n")
}

func diagnostics(report *syntax.Report) (list Diagnostics) {
	for _, d := range report.Sorted() {
		out := Diagnostic{File: d.Source.Path, Message: d.Message, Hint: d.Hint}
		if d.Warning {
			out.Severity = plugin.DiagnosticSeverityWarning
		}
		out.Line, out.Column = d.Source.Position(d.Span.Off)
		endLine, endColumn := d.Source.Position(d.Span.End)
		out.quote(d.Source, endLine, endColumn)
		list = append(list, out)
	}
	if report.Errors() > syntax.MaxErrors {
		list = append(list, Diagnostic{Message: fmt.Sprintf("only the first %d errors are shown", syntax.MaxErrors)})
	}
	return list
}

// quote sets the excerpt, for a place that ends before a line and column. It shows part of a long line.
func (d *Diagnostic) quote(src *syntax.Source, endLine, endColumn int) {
	const reach = 100
	text := src.Slice(src.Line(d.Line))
	if text == "" || d.Column < 1 {
		return
	}
	var line, carets strings.Builder
	column := 0
	for _, c := range text {
		if column++; column < d.Column-reach {
			continue
		} else if column-reach > d.Column {
			break
		}
		line.WriteRune(c)
		switch {
		case column < d.Column && c == '\t':
			carets.WriteByte('\t')
		case column < d.Column:
			carets.WriteString("  "[:cells(c)])
		case column == d.Column:
			carets.WriteString("^^"[:max(cells(c), 1)])
		case column < endColumn || endLine > d.Line:
			carets.WriteString("^^"[:cells(c)])
		}
	}
	if column < d.Column {
		carets.WriteByte('^')
	}
	d.excerpt = "\n    " + line.String() + "\n    " + carets.String()
}

// cells returns how wide a character is on a terminal.
func cells(c rune) int {
	switch kind := width.LookupRune(c).Kind(); {
	case unicode.In(c, unicode.Mn, unicode.Cf):
		return 0
	case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
		return 2
	}
	return 1
}
