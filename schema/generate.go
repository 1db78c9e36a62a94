package schema

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/output"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

// The bytes taken from a plugin's standard output and standard error.
const (
	maxPluginResponse = 256 << 20
	maxPluginLog      = 1 << 20
)

// protocolVersion is the release of Bebop whose plugin protocol this compiler speaks.
var protocolVersion = plugin.Version{Major: 2026, Suffix: "tensorbop"}

// fallbacks are the built-in generators that give way to a plugin of their name.
var fallbacks = map[string]func(*plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse{
	"python":     GeneratePython,
	"typescript": GenerateTypeScript,
}

// Generator is one run of a code generator.
type Generator struct {
	// Name is the NAME of --NAME_out.
	Name string
	// Program is the plugin to run. If it is empty, the generator "go" runs in
	// this process, and any other is the program bebopc-gen-NAME in PATH. Without
	// such a program, "python" and "typescript" run in this process too.
	Program string
	// Out is the folder that its files go to, which is made if need be.
	Out string
	// Parameter and HostOptions are passed to it in the request.
	Parameter   string
	HostOptions map[string]string
}

// Generate runs generators in order, and writes their files if all succeed, so
// that a failure leaves earlier output alone. A generator may add to the files
// of those before it, at their insertion points.
//
// It returns the generators' warnings and remarks. If one of them reports a
// fault in a schema, the error is of type [Diagnostics] and holds those too.
func (s *Set) Generate(ctx context.Context, generators ...Generator) (Diagnostics, error) {
	var files output.Files
	var remarks Diagnostics
	for _, g := range generators {
		response, err := g.run(ctx, s.request(g))
		if err != nil {
			return remarks, fmt.Errorf("schema: generator %s: %w", g.Name, err)
		}
		remarks = slices.Concat(remarks, s.wideConstants(g), s.remarks(g.Name, response))
		if slices.ContainsFunc(remarks, func(d Diagnostic) bool { return d.Severity == plugin.DiagnosticSeverityError }) {
			return nil, remarks
		}
		for i := range response.Files {
			if err := files.Add(g.Out, &response.Files[i]); err != nil {
				return remarks, fmt.Errorf("schema: generator %s: %w", g.Name, err)
			}
		}
	}
	if err := ctx.Err(); err != nil {
		return remarks, err
	}
	if err := files.Write(); err != nil {
		return remarks, fmt.Errorf("schema: %w", err)
	}
	return remarks, nil
}

func (s *Set) request(g Generator) *plugin.CodeGeneratorRequest {
	version, schemas := protocolVersion, slices.Clone(s.Schemas)
	for i := range schemas { // plugins build their own import lines from these
		if spelled := s.imports[schemas[i].Path.Value]; len(spelled) == len(schemas[i].Imports) {
			schemas[i].Imports = spelled
		}
	}
	return &plugin.CodeGeneratorRequest{
		FilesToGenerate: s.Files, Schemas: schemas, CompilerVersion: &version,
		Parameter: wire.Opt[string]{Value: g.Parameter, Set: g.Parameter != ""}, HostOptions: wire.MapOf(g.HostOptions),
	}
}

func (s *Set) remarks(name string, response *plugin.CodeGeneratorResponse) (list Diagnostics) {
	for _, d := range response.Diagnostics {
		out := Diagnostic{
			Severity: min(d.Severity.Value, plugin.DiagnosticSeverityHint), File: d.File.Value,
			Line: int(d.Span.Value[0]), Column: int(d.Span.Value[1]), Message: name + ": " + d.Text.Value, Hint: d.Hint.Value,
		}
		if src := s.sources[out.File]; src != nil && len(list) < syntax.MaxErrors {
			out.quote(src, int(d.Span.Value[2]), int(d.Span.Value[3]))
		}
		list = append(list, out)
	}
	if response.Error.Value != "" {
		list = append(list, Diagnostic{Message: name + ": " + response.Error.Value})
	}
	return list
}

// isOurs reports whether g is this module's Go generator, built in or as a plugin.
func (g Generator) isOurs() bool {
	return g.Name == "go" && (g.Program == "" || strings.HasPrefix(filepath.Base(g.Program), "bebopc-gen-go"))
}

// builtIn returns the generator that runs in this process for g, or nil if g is a plugin.
func (g Generator) builtIn() func(*plugin.CodeGeneratorRequest) *plugin.CodeGeneratorResponse {
	if g.Program != "" {
		return nil
	}
	if g.Name == "go" {
		return GenerateGo
	}
	if _, err := g.find(); err == nil {
		return nil
	}
	return fallbacks[g.Name]
}

// wideConstants warns of the constants that another project's generator will probably cut to 64 bits.
func (s *Set) wideConstants(g Generator) (list Diagnostics) {
	if g.isOurs() || g.builtIn() != nil {
		return nil
	}
	for d := range model.Definitions(s.Schemas) {
		if d.ConstDef != nil && model.IsWide(d.ConstDef.Value) {
			list = append(list, Diagnostic{
				Severity: plugin.DiagnosticSeverityWarning,
				Message:  fmt.Sprintf("%s: the constant %s needs more than 64 bits; a plugin that does not read its raw_value gets only the low 64", g.Name, d.FQN.Value),
			})
		}
	}
	return list
}

func (g Generator) run(ctx context.Context, request *plugin.CodeGeneratorRequest) (*plugin.CodeGeneratorResponse, error) {
	if g.isOurs() {
		request.HostOptions.Set("out", g.Out) // ours finds import paths from it
	}
	if generate := g.builtIn(); generate != nil {
		return generate(request), nil
	}
	if !g.isOurs() {
		request = request.Clone()
		model.AddShortDeprecations(request.Schemas)
	}
	program, err := g.find()
	if err != nil {
		return nil, err
	}
	return runPlugin(ctx, program, request)
}

func (g Generator) find() (string, error) {
	if g.Program != "" {
		if _, err := os.Stat(g.Program); err == nil {
			return filepath.Abs(g.Program)
		}
		return exec.LookPath(g.Program)
	}
	program, err := exec.LookPath("bebopc-gen-" + g.Name)
	if err != nil {
		return "", fmt.Errorf("%w; install it, or name it with --plugin=%s=PATH", err, g.Name)
	}
	return program, nil
}

func runPlugin(ctx context.Context, program string, request *plugin.CodeGeneratorRequest) (*plugin.CodeGeneratorResponse, error) {
	input, err := wire.Marshal(request)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stdout := &bounded{room: maxPluginResponse, full: func() {
		cancel(fmt.Errorf("its response is larger than the limit of %d MiB", maxPluginResponse>>20))
	}}
	stderr := &bounded{room: maxPluginLog, full: func() {}}
	cmd := exec.CommandContext(ctx, program)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(input), stdout, stderr
	cmd.WaitDelay = 5 * time.Second // for a child of the plugin that keeps its pipes open
	err = cmd.Run()
	log := strings.TrimSpace(string(slices.Concat(stderr.chunks...)))
	if err = cmp.Or(context.Cause(ctx), err); err != nil {
		if log != "" {
			err = errors.Join(err, errors.New(log))
		}
		return nil, fmt.Errorf("%s: %w", program, err)
	}
	response := new(plugin.CodeGeneratorResponse)
	if err := wire.Unmarshal(slices.Concat(stdout.chunks...), response); err != nil {
		return nil, fmt.Errorf("%s did not write a CodeGeneratorResponse: %w", program, err)
	}
	if log != "" {
		response.Diagnostics = append(response.Diagnostics, plugin.Diagnostic{Severity: wire.Some(plugin.DiagnosticSeverityInfo), Text: wire.Some(log)})
	}
	return response, nil
}

// bounded keeps the start of what is written to it, and calls full if there is more.
type bounded struct {
	chunks [][]byte
	room   int
	full   func()
}

func (b *bounded) Write(p []byte) (int, error) {
	n := min(len(p), b.room)
	if n > 0 {
		b.chunks, b.room = append(b.chunks, bytes.Clone(p[:n])), b.room-n
	}
	if n < len(p) {
		b.full()
	}
	return len(p), nil
}
