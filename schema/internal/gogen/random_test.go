package gogen_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

var (
	keyTypes    = strings.Fields("bool byte int8 int16 uint16 int32 uint32 int64 uint64 int128 uint128 string uuid")
	scalarTypes = append(strings.Fields("float16 bfloat16 float32 float64 timestamp duration string string"), keyTypes...)
)

// author writes a random schema in two versions at once. They differ in every
// way that keeps the wire compatible.
type author struct {
	*rand.Rand
	old, new strings.Builder
	enums    []string
	structs  []string // those written so far, so that none contains itself
	framed   []string // all messages and unions, so that they may be recursive
	branches []string // what a branch may refer to
}

func (a *author) both(format string, args ...any) {
	fmt.Fprintf(&a.old, format, args...)
	a.added(format, args...)
}

func (a *author) added(format string, args ...any) { fmt.Fprintf(&a.new, format, args...) }

func (a *author) pick(lists ...[]string) string {
	for {
		if list := lists[a.IntN(len(lists))]; len(list) > 0 {
			return list[a.IntN(len(list))]
		}
	}
}

func (a *author) typ(depth int) string {
	switch n := a.IntN(12); {
	case depth == 0 || n < 6:
		return a.pick(scalarTypes, scalarTypes, a.enums, a.structs, a.structs, a.framed)
	case n < 10:
		return a.typ(depth-1) + "[]"
	case n < 11:
		return fmt.Sprintf("%s[%d]", a.typ(depth-1), 1+a.IntN(3))
	}
	return fmt.Sprintf("map[%s, %s]", a.pick(keyTypes), a.typ(depth-1))
}

func (a *author) structBody() {
	// Structs of numbers alone, or with one vector, take paths of their own.
	style, n := a.IntN(4), a.IntN(6)
	a.both("{\n")
	for i := range n {
		t := a.typ(2)
		if style < 2 {
			t = a.pick([]string{"uint32", "float32", "int64", "bfloat16", "uuid", "byte[4]"}, scalarTypes, a.enums)
		}
		if style == 1 && i == n/2 {
			t = a.pick([]string{"bfloat16[]", "float64[]", "byte[]"})
		}
		a.both("f%d: %s;\n", i, t)
	}
	a.both("}")
}

func (a *author) messageBody() {
	a.both("{\n")
	tag := 0
	for range [...]int{0, 1, 2, 3, 5, 10}[a.IntN(6)] {
		if tag += 1 + a.IntN(20); a.IntN(6) == 0 {
			a.added("@deprecated ")
		}
		a.both("f%d(%[1]d): %s;\n", tag, a.typ(2))
	}
	for range a.IntN(3) {
		tag += 1 + a.IntN(20)
		a.added("f%d(%[1]d): %s;\n", tag, a.typ(2))
	}
	a.both("}")
}

func (a *author) unionBody() {
	a.both("{\n")
	n := 1 + a.IntN(4)
	for i := range n {
		a.both("B%d(%d): ", i, 50*(n-1-i))
		switch a.IntN(3) {
		case 0:
			a.structBody()
		case 1:
			a.both("message ")
			a.messageBody()
		default:
			a.both("%s", a.pick(a.structs, a.branches))
		}
		a.both(";\n")
	}
	a.added("Added(7): %s;\n}", a.pick(a.structs, a.branches))
	a.old.WriteString("}")
}

// file writes one schema, which may use the types of the earlier ones.
func (a *author) file(name, imports string, size int) (old, new string) {
	a.old.Reset()
	a.new.Reset()
	a.both("package %s\nimport \"bebop/decorators.bop\"\n%s\n", name, imports)
	a.both("enum E : %s { ZERO = 0; ONE = 1; ", a.pick(keyTypes[1:9]))
	a.added("TWO = 2; ")
	a.both("}\n")
	a.enums = append(a.enums, name+".E")
	for i := range size {
		a.framed = append(a.framed, fmt.Sprintf("%s.M%d", name, i), fmt.Sprintf("%s.U%d", name, i))
		a.branches = append(a.branches, fmt.Sprintf("%s.M%d", name, i))
	}
	for i := range 2 * size {
		a.both("struct S%d ", i)
		a.structBody()
		a.both("\nstruct L%d { all: S%[1]d[]; }\n", i)
		a.structs = append(a.structs, fmt.Sprintf("%s.S%d", name, i))
	}
	for i := range size {
		a.both("message M%d ", i)
		a.messageBody()
		a.both("\nunion U%d ", i)
		a.unionBody()
		a.both("\n")
	}
	return a.old.String(), a.new.String()
}

// randomSchemas returns the files of both versions, by path. Each version has
// two folders, and so two Go packages, of which one imports the other.
func randomSchemas(seed uint64) map[string]string {
	a := &author{Rand: rand.New(rand.NewPCG(seed, 0))}
	files := map[string]string{}
	files["old/lib/lib.bop"], files["new/lib/lib.bop"] = a.file("lib", "", 1)
	files["old/app/app.bop"], files["new/app/app.bop"] = a.file("app", `import "lib/lib.bop"`, 2)
	return files
}
