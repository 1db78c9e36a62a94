// Package plugin holds the types of bebop/plugin.bop.
package plugin

import (
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// DiagnosticSeverity is an enum.
type DiagnosticSeverity uint8

// The members of DiagnosticSeverity.
const (
	DiagnosticSeverityError   DiagnosticSeverity = 0
	DiagnosticSeverityWarning DiagnosticSeverity = 1
	DiagnosticSeverityInfo    DiagnosticSeverity = 2
	DiagnosticSeverityHint    DiagnosticSeverity = 3
)

// Version is a struct.
type Version struct {
	Major  int32
	Minor  int32
	Patch  int32
	Suffix string
}

// CodeGeneratorRequest is a message.
type CodeGeneratorRequest struct {
	FilesToGenerate []string
	Parameter       wire.Opt[string]
	CompilerVersion *Version
	Schemas         []descriptor.SchemaDescriptor
	HostOptions     wire.Map[string, string]
}

// Diagnostic is a message.
type Diagnostic struct {
	Severity wire.Opt[DiagnosticSeverity]
	Text     wire.Opt[string]
	Hint     wire.Opt[string]
	File     wire.Opt[string]
	Span     wire.Opt[[4]int32]
}

// GeneratedFile is a message.
type GeneratedFile struct {
	Name              wire.Opt[string]
	InsertionPoint    wire.Opt[string]
	Content           wire.Opt[string]
	GeneratedCodeInfo *descriptor.SourceCodeInfo
}

// CodeGeneratorResponse is a message.
type CodeGeneratorResponse struct {
	Error       wire.Opt[string]
	Files       []GeneratedFile
	Diagnostics []Diagnostic
}
