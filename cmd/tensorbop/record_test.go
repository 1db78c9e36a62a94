package main

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
)

var record = flag.Bool("record", false, "add the new commands and flags to api/cli.txt")

// commandLine returns a line for each command, argument and flag of a node and those below it.
func commandLine(path string, node *kong.Node) []string {
	lines := []string{path}
	for _, alias := range node.Aliases {
		lines = append(lines, path+" alias "+alias)
	}
	for i, arg := range node.Positional {
		lines = append(lines, fmt.Sprintf("%s argument %d %s", path, i+1, describe(arg)))
	}
	for _, f := range node.Flags {
		line := fmt.Sprintf("%s --%s", path, f.Name)
		lines = append(lines, line+" "+describe(f.Value))
		for _, alias := range f.Aliases {
			lines = append(lines, line+" alias --"+alias)
		}
		if f.Short != 0 {
			lines = append(lines, line+" alias -"+string(f.Short))
		}
		for _, name := range f.Envs {
			lines = append(lines, line+" variable "+name)
		}
	}
	for _, child := range node.Children {
		lines = append(lines, commandLine(path+" "+child.Name, child)...)
	}
	return lines
}

// describe gives what decides which command lines are accepted, and what they mean.
func describe(v *kong.Value) string {
	words := []string{kindOf(v.Target.Type())}
	add := func(when bool, word string) {
		if when {
			words = append(words, word)
		}
	}
	add(v.Required, "required")
	add(v.HasDefault, "default="+v.Default)
	add(v.Enum != "", "of="+v.Enum)
	if f := v.Flag; f != nil {
		add(v.IsSlice() && v.Tag.Sep > 0, "split="+string(v.Tag.Sep))
		add(v.IsMap() && v.Tag.MapSep > 0, "split="+string(v.Tag.MapSep))
		add(v.Tag.Negatable != "", "negatable")
		add(len(f.Xor) > 0, "one-of="+strings.Join(f.Xor, ","))
		add(len(f.And) > 0, "all-of="+strings.Join(f.And, ","))
	}
	return strings.Join(words, " ")
}

func kindOf(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Pointer:
		return kindOf(t.Elem())
	case reflect.Slice:
		return kindOf(t.Elem()) + "..."
	case reflect.Map:
		return kindOf(t.Key()) + "=" + kindOf(t.Elem()) + "..."
	case reflect.Bool:
		return "switch"
	}
	return strings.ToLower(t.Name())
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

func TestTheCommandLineIsAsRecorded(t *testing.T) {
	path := filepath.Join(testenv.Root(), "api", "cli.txt")
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	recorded := strings.FieldsFunc(string(content), func(r rune) bool { return r == '\n' || r == '\r' })
	present := commandLine("tensorbop", newParser().Model.Node)
	require.Empty(t, without(recorded, present), "these are released, and must not be removed or changed")
	if *record {
		require.NoError(t, os.WriteFile(path, []byte(strings.Join(slices.Sorted(slices.Values(present)), "\n")+"\n"), 0o600))
		return
	}
	require.Empty(t, without(present, recorded), "record these with: go test ./cmd/tensorbop -run AsRecorded -record")
}

func TestFlagsOfOneNameAreAlike(t *testing.T) {
	kinds := map[string]string{}
	for _, command := range newParser().Model.Children {
		for _, f := range command.Flags {
			kind := kindOf(f.Target.Type()) + " " + string(f.Short)
			if other, seen := kinds[f.Name]; seen && f.Name != "keys" { // get takes keys, and convert their file
				assert.Equal(t, other, kind, "%s --%s", command.Name, f.Name)
			}
			kinds[f.Name] = kind
		}
	}
}

// A renamed option or flag would otherwise leave an error that names the wrong thing.
func TestErrorsTranslateRealOptionsToRealFlags(t *testing.T) {
	var library strings.Builder
	for _, dir := range []string{"mmap", "tensor", "rpc"} {
		require.NoError(t, filepath.WalkDir(filepath.Join(testenv.Root(), dir), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || filepath.Ext(path) != ".go" || strings.HasSuffix(path, "_test.go") {
				return err
			}
			source, err := os.ReadFile(path)
			library.WriteString(strings.ReplaceAll(string(source), "func With", filepath.Base(filepath.Dir(path))+".func With"))
			return err
		}))
	}
	flags := strings.Join(commandLine("", newParser().Model.Node), "\n")
	for pair := range slices.Chunk(flagsOfOptions, 2) {
		assert.True(t, strings.Contains(library.String(), strings.Replace(pair[0], ".", ".func ", 1)+"("), pair[0])
		assert.True(t, pair[0] == pair[1] || strings.Contains(flags, " "+pair[1]+" "), pair[1])
	}
}
