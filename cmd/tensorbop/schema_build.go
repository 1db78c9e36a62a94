package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// importFlag is the -I of every command that compiles schemas.
type importFlag struct {
	Include []string `short:"I" sep:"none" placeholder:"DIR" help:"Look for imports in this folder too."`
}

// compile compiles schemas, and prints their warnings and mistakes.
func (f importFlag) compile(e *env, files []string, opts ...schema.Option) (*schema.Set, error) {
	set, err := schema.Compile(files, append(opts, schema.WithImportPath(f.Include...))...)
	if err != nil {
		return nil, diagnose(e, nil, err)
	}
	return set, diagnose(e, set.Warnings, nil)
}

// diagnose prints diagnostics, those in err among them, without a prefix that would hide "file:line:col" from an editor.
func diagnose(e *env, remarks schema.Diagnostics, err error) error {
	var mistakes schema.Diagnostics
	if errors.As(err, &mistakes) {
		err = errReported
	}
	for _, d := range slices.Concat(remarks, mistakes) {
		fmt.Fprintln(e.stderr, d)
	}
	return err
}

type buildCommand struct {
	Files []string `arg:"" name:"file" help:"The .bop files to generate code for."`
	importFlag
	Out           []string          `name:"NAME_out" sep:"none" placeholder:"DIR" help:"Run a generator: --go_out, --python_out and --typescript_out are built in, any other is the program bebopc-gen-NAME."`
	Opt           []string          `name:"NAME_opt" sep:"none" placeholder:"VALUE" help:"Pass a parameter to a generator, as in --go_opt. Several are joined by commas."`
	Plugin        map[string]string `mapsep:"none" placeholder:"NAME=PATH" help:"Run this program as the generator NAME."`
	Define        map[string]string `short:"D" mapsep:"none" placeholder:"KEY=VALUE" help:"Pass a host option to every generator."`
	DescriptorOut string            `placeholder:"FILE" help:"Write the schemas and their imports as a bebop.DescriptorSet."`
	SourceInfo    bool              `help:"Keep positions and comments in the descriptors."`
}

var generatorFlag = regexp.MustCompile(`(?s)^--([\w-]+)_(out|opt)(=.*)?$`)

// spellGeneratorFlags turns build's open-ended --go_out=DIR into --NAME_out=go=DIR, which the parser can know.
func spellGeneratorFlags(args []string) []string {
	if len(args) == 0 || args[0] != "build" {
		return args
	}
	var out []string
	for i := 0; i < len(args); i++ {
		m := generatorFlag.FindStringSubmatch(args[i])
		switch {
		case args[i] == "--":
			return append(out, args[i:]...)
		case m == nil:
			out = append(out, args[i])
			continue
		case m[3] == "" && i+1 < len(args) && !strings.HasPrefix(args[i+1], "-"):
			i++
			m[3] = "=" + args[i]
		}
		out = append(out, "--NAME_"+m[2]+"="+m[1]+m[3])
	}
	return out
}

func (c *buildCommand) Run(e *env) error {
	generators, err := c.generators()
	if err != nil {
		return err
	}
	var opts []schema.Option
	if c.SourceInfo {
		opts = append(opts, schema.WithSourceInfo())
	}
	set, err := c.compile(e, c.Files, opts...)
	if err != nil {
		return err
	}
	ctx := e.graceful()
	generate := func() error {
		remarks, err := set.Generate(ctx, generators...)
		return diagnose(e, remarks, err)
	}
	if c.DescriptorOut == "" {
		return generate()
	}
	descriptors, err := wire.Marshal(&descriptor.DescriptorSet{Schemas: set.Schemas})
	if err != nil {
		return err
	}
	return replaceFile(c.DescriptorOut, descriptors, generate)
}

// replaceFile gives a file new content, atomically, if that can be written and the last step before it succeeds.
func replaceFile(path string, content []byte, last func() error) error {
	f, err := atomicfile.Create(path)
	if err != nil {
		return err
	}
	defer f.Abort() //nolint:errcheck // it does nothing after Commit
	if _, err := f.Write(content); err != nil {
		return err
	}
	if err := last(); err != nil {
		return err
	}
	return f.Commit()
}

func (c *buildCommand) generators() ([]schema.Generator, error) {
	parameters := map[string][]string{}
	for _, opt := range c.Opt {
		name, value, _ := strings.Cut(opt, "=")
		parameters[name] = append(parameters[name], value)
	}
	var generators []schema.Generator
	for _, out := range c.Out {
		name, folder, _ := strings.Cut(out, "=")
		if (name == "descriptor" || name == "descriptor_set") && c.Plugin[name] == "" {
			return nil, usagef("for a descriptor set, write --descriptor-out=FILE")
		}
		if folder == "" {
			return nil, usagef("--%s_out needs a folder", name)
		}
		generators = append(generators, schema.Generator{
			Name: name, Out: folder, Program: c.Plugin[name], Parameter: strings.Join(parameters[name], ","), HostOptions: c.Define,
		})
	}
	idle := func(name string) bool {
		return !slices.ContainsFunc(generators, func(g schema.Generator) bool { return g.Name == name })
	}
	for name := range parameters {
		if idle(name) {
			return nil, usagef("--%s_opt is given without --%[1]s_out", name)
		}
	}
	for name := range c.Plugin {
		if idle(name) {
			return nil, usagef("--plugin=%s is given without --%[1]s_out", name)
		}
	}
	if len(generators) == 0 && c.DescriptorOut == "" {
		return nil, usagef(`nothing to build: give --go_out=DIR, or use "tensorbop check" only to validate`)
	}
	return generators, nil
}

type checkCommand struct {
	Files []string `arg:"" name:"file" help:"The .bop files to validate."`
	importFlag
}

// Run compiles each file by itself, since files that are never built together may well define one name.
func (c *checkCommand) Run(e *env) (result error) {
	printed := map[schema.Diagnostic]bool{}
	for _, file := range c.Files {
		var list schema.Diagnostics
		set, err := schema.Compile([]string{file}, schema.WithImportPath(c.Include...))
		if err == nil {
			list = set.Warnings
		} else if result = errReported; !errors.As(err, &list) {
			list = schema.Diagnostics{{Message: err.Error()}}
		}
		for _, d := range list {
			if !printed[d] {
				printed[d] = true
				fmt.Fprintln(e.stderr, d)
			}
		}
	}
	return result
}
