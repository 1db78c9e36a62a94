package schema_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
)

type object = map[string]any

// plain turns a descriptor into the form of the reference's JSON, with keys that lack underscores and capitals.
func plain(v reflect.Value) any {
	switch x := v.Interface().(type) {
	case []byte:
		if x != nil {
			return hex.EncodeToString(x)
		}
	case wire.UUID:
		return hex.EncodeToString(x[:])
	case bool, string:
		return x
	case float64:
		if math.IsNaN(x) || math.IsInf(x, 0) {
			return strings.ToLower(strings.TrimPrefix(fmt.Sprint(x), "+"))
		}
		return x
	}
	switch {
	case v.CanInt():
		return json.Number(fmt.Sprint(v.Int()))
	case v.CanUint():
		return json.Number(fmt.Sprint(v.Uint()))
	case v.Kind() == reflect.Struct:
		return plainStruct(v)
	case v.IsNil():
		return nil
	case v.Kind() == reflect.Pointer:
		return plain(v.Elem())
	}
	var list []any
	entries := object{}
	for _, element := range v.Seq2() {
		if strings.HasPrefix(element.Type().Name(), "Entry[") {
			entries[fold(element.FieldByName("Key").String())] = plain(element.FieldByName("Value"))
		} else {
			list = append(list, plain(element))
		}
	}
	if len(entries) > 0 {
		return entries
	}
	return list
}

func plainStruct(v reflect.Value) any {
	if strings.HasPrefix(v.Type().Name(), "Opt[") {
		if !v.FieldByName("Set").Bool() {
			return nil
		}
		return plain(v.FieldByName("Value"))
	}
	fields := object{}
	for field, value := range v.Fields() {
		if x := plain(value); x != nil {
			fields[fold(field.Name)] = x
		}
	}
	return fields
}

func fold(key string) string { return strings.ToLower(strings.ReplaceAll(key, "_", "")) }

// settle removes the ways in which our descriptors differ from the reference's on purpose.
func settle(key string, v any) any {
	switch v := v.(type) {
	case object:
		out := object{}
		for k, x := range v {
			out[fold(k)] = settle(fold(k), x)
		}
		delete(out, "valueexpr")
		if key == "decorators" { // the reference keeps the name as typed
			name := out["fqn"].(string)
			out["fqn"] = name[strings.LastIndex(name, ".")+1:]
		}
		if out["decorators"] != nil || out["fqn"] == "UnionPerfB" { // and drops documentation above a decorator or on a file's first line
			delete(out, "documentation")
		}
		if out["fqn"] == "codegen.all.StreamService" { // and lists no inherited methods
			def := out["servicedef"].(object)
			methods := def["methods"].([]any)
			def["methods"] = methods[len(methods)-3:]
		}
		return out
	case []any:
		for i := range v {
			v[i] = settle(key, v[i])
		}
		if key == "definitions" || key == "nested" {
			slices.SortFunc(v, func(a, b any) int { return strings.Compare(a.(object)["fqn"].(string), b.(object)["fqn"].(string)) })
		}
	case string:
		if key == "documentation" {
			return strings.TrimSpace(v)
		}
	case json.Number:
		if x, err := v.Float64(); err == nil && key == "floatvalue" {
			return x
		}
	}
	return v
}

func TestValidSchemasMatchTheReference(t *testing.T) {
	folder := os.DirFS(testenv.Shared(t, "conformance", "schemas", "valid"))
	names, err := fs.Glob(folder, "*.bop")
	require.NoError(t, err)
	require.Len(t, names, 44)
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			set, err := schema.Compile([]string{name}, schema.WithFS(folder))
			require.NoError(t, err)
			text, err := fs.ReadFile(folder, strings.TrimSuffix(name, ".bop")+".json")
			require.NoError(t, err)
			decoder := json.NewDecoder(strings.NewReader(string(text)))
			decoder.UseNumber()
			var want any
			require.NoError(t, decoder.Decode(&want))
			require.Equal(t, settle("", want), settle("", plain(reflect.ValueOf(set.Schemas[len(set.Schemas)-1]))))
		})
	}
}

func TestInvalidSchemasAreRefused(t *testing.T) {
	folder := testenv.Shared(t, "conformance", "schemas")
	causes := map[string]string{
		"bad_comment":             "1:1: error: this comment is never closed",
		"dec_ambig_user":          `6:2: error: the decorator "check" is ambiguous`,
		"enum_zero":               "2:6: error: enum MissingZero needs a member with the value 0",
		"invalid_map_keys":        "2:13: error: bool[] cannot be a map's key",
		"invalid_syntax":          `1:17: error: expected "{", found "}"`,
		"invalid_union_reference": `8:6: error: unknown type "Sxxx"`,
		"multiple_errors":         `16:1: error: expected a definition, found "mesage"`,
		"nested_union":            "2:9: error: a union's branch cannot be a union",
		"package_after_def":       "8:1: error: the package must come before the definitions",
		"package_after_import":    "6:1: error: the package must come before the imports",
		"rpc":                     "8:5: error: this is the syntax of the older Bebop",
		"union_ref_union":         "11:16: error: a union's branch cannot be a union",
	}
	paths, err := filepath.Glob(filepath.Join(folder, "invalid", "*.bop"))
	require.NoError(t, err)
	require.Len(t, paths, len(causes))
	for name, cause := range causes {
		_, err := schema.Compile([]string{filepath.Join(folder, "invalid", name+".bop")}, schema.WithImportPath(filepath.Join(folder, "valid")))
		require.ErrorContains(t, err, name+".bop:"+cause)
		if name == "multiple_errors" {
			require.Len(t, err, 12)
		}
	}
}
