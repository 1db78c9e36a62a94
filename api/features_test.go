package api_test

import (
	"fmt"
	"go/types"
	"regexp"
	"slices"
	"strings"
)

// features returns a line for each thing in pkg that a program can depend on.
// Parameters' names and unexported types are left out, since they are free to change.
func features(pkg *types.Package) []string {
	d := describer{pkg: pkg}
	for _, name := range pkg.Scope().Names() {
		if object := pkg.Scope().Lookup(name); object.Exported() {
			d.object(object)
		}
	}
	return d.lines
}

type describer struct {
	pkg   *types.Package
	lines []string
}

var unexportedName = regexp.MustCompile(`\b\w+\.[a-z]\w*`)

func (d *describer) add(format string, args ...any) {
	line := unexportedName.ReplaceAllString(fmt.Sprintf(format, args...), "_")
	line = regexp.MustCompile(`\b`+d.pkg.Name()+`\.`).ReplaceAllString(line, "")
	d.lines = append(d.lines, strings.TrimPrefix(d.pkg.Path(), module+"/")+": "+line)
}

func (d *describer) object(object types.Object) {
	switch o := object.(type) {
	case *types.Const:
		d.add("const %s %s", o.Name(), text(o.Type()))
		if text(o.Type()) != "tensor.DType" { // whose numbers are documented as free to change
			d.lines[len(d.lines)-1] += " = " + o.Val().ExactString()
		}
	case *types.Var:
		d.add("var %s %s", o.Name(), text(o.Type()))
	case *types.Func:
		d.add("func %s%s%s", o.Name(), typeParameters(o.Signature().TypeParams()), signature(o.Signature()))
	case *types.TypeName:
		if o.IsAlias() {
			d.add("type %s = %s", o.Name(), text(types.Unalias(o.Type())))
		} else {
			d.named(o.Name(), o.Type().(*types.Named))
		}
	}
}

func (d *describer) named(name string, t *types.Named) {
	head := name + typeParameters(t.TypeParams())
	switch u := t.Underlying().(type) {
	case *types.Interface:
		d.add("type %s %s", head, text(u))
	case *types.Struct:
		d.add("type %s struct", head)
		d.fields(name, u)
	default:
		d.add("type %s %s", head, text(u))
	}
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if f := method.Obj(); f.Exported() {
			receiver := "*" + name
			if types.NewMethodSet(t).Lookup(f.Pkg(), f.Name()) != nil {
				receiver = name
			}
			d.add("method (%s) %s%s", receiver, f.Name(), signature(method.Type().(*types.Signature)))
		}
	}
}

func (d *describer) fields(name string, s *types.Struct) {
	exported := false
	for field := range s.Fields() {
		if field.Exported() {
			exported = true
			d.add("field %s %s %s", name, field.Name(), text(field.Type()))
		}
	}
	if exported && types.Comparable(s) {
		d.add("type %s is comparable", name)
	}
}

func text(t types.Type) string {
	switch t := t.(type) {
	case *types.Signature:
		return "func" + signature(t)
	case *types.Interface:
		if t.IsMethodSet() && t.NumMethods() > 0 {
			return methodSet(t)
		}
	}
	return types.TypeString(t, (*types.Package).Name)
}

// methodSet describes an interface as a whole, since a further method would break
// its implementations.
func methodSet(t *types.Interface) string {
	var methods []string
	for method := range t.Methods() {
		if method.Exported() {
			methods = append(methods, method.Name()+signature(method.Signature()))
		} else if !slices.Contains(methods, "_") {
			methods = append(methods, "_")
		}
	}
	return "interface{ " + strings.Join(methods, "; ") + " }"
}

func signature(s *types.Signature) string {
	parameters, results := tuple(s.Params()), tuple(s.Results())
	if last := len(parameters) - 1; s.Variadic() {
		parameters[last] = "..." + strings.TrimPrefix(parameters[last], "[]")
	}
	result := strings.Join(results, ", ")
	if len(results) > 1 {
		result = "(" + result + ")"
	}
	return strings.TrimSpace("(" + strings.Join(parameters, ", ") + ") " + result)
}

func tuple(t *types.Tuple) (texts []string) {
	for v := range t.Variables() {
		texts = append(texts, text(v.Type()))
	}
	return texts
}

func typeParameters(list *types.TypeParamList) string {
	if list.Len() == 0 {
		return ""
	}
	var texts []string
	for p := range list.TypeParams() {
		texts = append(texts, p.Obj().Name()+" "+text(p.Constraint()))
	}
	return "[" + strings.Join(texts, ", ") + "]"
}
