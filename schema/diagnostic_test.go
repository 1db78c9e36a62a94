package schema_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestSeveralMistakesInOneRun(t *testing.T) {
	list := mistakes(t, "struct Point { x: flaot32; }\nmessage Shape {\n\t/* 点 */ at(1): Piont;\n\tsize(1): int32\n\tname(2) string;\n}\nenum E { A = 1; }")
	require.Equal(t, `a.bop:1:19: error: unknown type "flaot32"
    struct Point { x: flaot32; }
                      ^^^^^^^
    hint: did you mean "float32"?
a.bop:3:17: error: unknown type "Piont"
    	/* 点 */ at(1): Piont;
    	                ^^^^^
    hint: did you mean "Point"?
a.bop:4:7: error: tag 1 is already used by "at"
    	size(1): int32
    	     ^
a.bop:4:16: error: expected ";" after "int32"
    	size(1): int32
    	              ^
a.bop:5:10: error: expected ":", found "string"
    	name(2) string;
    	        ^^^^^^
a.bop:7:6: error: enum E needs a member with the value 0
    enum E { A = 1; }
         ^
    hint: it is the default; add UNKNOWN = 0;`, list.Error())
}

func TestEachMistakeIsReportedOnce(t *testing.T) {
	const r = "struct R {} "
	for text, want := range map[string]string{
		`edition = "2025"`:                                         `unknown edition "2025"`,
		`package a edition = "2026"`:                               "must be the first statement",
		`package a package b`:                                      "already has a package",
		r + `import "bebop/any.bop"`:                               "imports must come before",
		`import "../x.bop" struct A { x: X; }`:                     `holds ".."`,
		`import "sub\\x.bop"`:                                      "backslash",
		`import x.bop`:                                             "a file's path in quotes",
		"struct A {} \x1b":                                         "U+001B\n    struct A {} \ufffd",
		`import "/x.bop"`:                                          "absolute",
		`import "gone.bop"`:                                        "looked in ., include",
		`import "bebop/emty.bop"`:                                  `did you mean "bebop/empty.bop"?`,
		`import "a.bop"`:                                           "import cycle: a.bop -> a.bop",
		`strcut A { x: int32; }`:                                   `did you mean "struct"?`,
		`struct A { mesage B { x(1): bool; } }`:                    `did you mean "message"?`,
		`struct stream {}`:                                         "is a keyword",
		`struct uuid {}`:                                           "is a built-in type",
		`struct A { x: int32;`:                                     `1:10: error: this "{" is never closed`,
		`struct A { /* x: int32; }`:                                "comment is never closed",
		`const string S = "x;`:                                     "string is never closed",
		`struct A { größe: int32; }`:                               "only ASCII letters",
		`const string S = “x”;`:                                    "straight quotes",
		"struct\u00a0A {}":                                         "ordinary space",
		r + r:                                                      "the first is at a.bop:1:8",
		`struct A { x: bool; x: bool; }`:                           `already has a field named "x"`,
		`struct A { x(1): bool; }`:                                 "a struct's fields have no tags",
		`struct A { x: double; }`:                                  `did you mean "float64"?`,
		`struct A { x: Any; }`:                                     `add: import "bebop/any.bop"`,
		`struct A { x: bool[0]; }`:                                 "from 1 to 65535",
		`struct A { x: bool[65536]; }`:                             "from 1 to 65535",
		`struct A { x: uuid[65535][65535]; }`:                      "4 GiB",
		`struct A { x: map[float32, bool]; }`:                      "cannot be a map's key",
		`struct A { const int32 X = 1; }`:                          "can be nested",
		`struct A { b: B; } struct B { a: A; }`:                    "A -> B -> A",
		`struct A { more: A[]; }`:                                  "holds itself",
		`const bool B = true; struct A { x: B; }`:                  "B is a const, not a type",
		`mut message M {}`:                                         `only a struct can be "mut"`,
		`message M { x(0): bool; }`:                                "from 1 to 255",
		`message M { x(256): bool; }`:                              "from 1 to 255",
		`union U {}`:                                               "at least one branch",
		`union U { A(256): {}; }`:                                  "from 0 to 255",
		`union U { A(1): int32; }`:                                 "must be a struct or a message",
		`union U { A(1): {}; A(2): {}; }`:                          "U.A is defined twice",
		r + `union U { A(1): R; A(2): R; }`:                        `already has a branch named "A"`,
		`enum E : float32 { A = 0; }`:                              "8 to 64 bits",
		`enum E : int128 { A = 0; }`:                               "8 to 64 bits",
		`enum E : byte { A = 0; B = 256; }`:                        "256 does not fit byte",
		`enum E { A = 0; B = -1; }`:                                "-1 does not fit uint32",
		`enum E { A = 0; B = A; }`:                                 "only under @flags",
		`enum E { A = 0; B = C; C = 2; }`:                          "not an earlier member",
		`enum E { A = 0; B = 1 << 65; }`:                           "cannot shift by 65",
		`enum E { A = 0; B = 1.5; }`:                               "not an integer",
		`enum E { A, B }`:                                          "needs a value",
		`const int8 X = 128;`:                                      "128 does not fit int8",
		`const uint128 X = 0x100000000000000000000000000000000;`:   "does not fit uint128",
		`const float16 X = 65520;`:                                 "does not fit float16",
		`const float64 X = 1e999;`:                                 "does not fit float64",
		`const bool X = 1;`:                                        "true or false",
		`const int32[] X = 1;`:                                     "built-in type or byte[]",
		`const string X = "$(UNSET)";`:                             "UNSET is not set",
		`const string X = "\x41";`:                                 "only for byte strings",
		`const string X = "\q";`:                                   `unknown escape sequence \q`,
		`const string X = "\u{D800}";`:                             "surrogate",
		`const string X = "\u{110000}";`:                           "above U+10FFFF",
		`const uuid X = "550e8400";`:                               "550e8400",
		`const timestamp X = "2023-02-30T00:00:00Z";`:              "does not exist",
		`const timestamp X = "2023-02-03T00:00:00";`:               "is not a timestamp",
		`const duration X = "3 days";`:                             "is not a duration",
		`const duration X = "0.5ns";`:                              "finer than a nanosecond",
		r + `service S { M(string): R; }`:                          "must be a struct, a message or a union",
		r + `service S { M(): R; }`:                                "bebop/empty.bop",
		`service A with B {} service B with A {}`:                  "cycle",
		r + `service S with R {}`:                                  "R is a struct, not a service",
		r + `service A { M(R): R; } service B with A { M(R): R; }`: `already has a method named "M", from A`,
		r + `service S { M82190(R): R; M109893(R): R; }`:           "the same method id",
		r + `service S { M28323776(R): R; }`:                       "reserved method id",
	} {
		refused(t, want, text)
	}
}

func TestImportsAreCheckedAcrossFiles(t *testing.T) {
	files := []string{
		"b.bop", `package b import "c.bop" struct X { struct Inner {} } local struct Hidden {}`,
		"c.bop", `package c struct X {} struct Far {}`,
		"loop.bop", `import "a.bop"`,
	}
	for text, want := range map[string]string{
		`import "b.bop" import "c.bop" struct A { x: X; }`: "write b.X or c.X",
		`import "b.bop" struct A { x: c.Far; }`:            "imports are not transitive",
		`import "b.bop" struct A { x: Far; }`:              "c.Far is defined in c.bop",
		`import "b.bop" struct A { x: Hidden; }`:           "b.Hidden is local to b.bop",
		`import "b.bop" struct A { x: b.X.Inner; }`:        "b.X.Inner is local to b.bop",
		`package c import "c.bop" struct Far {}`:           "c.Far is defined twice",
		`import "loop.bop"`:                                "import cycle: a.bop -> loop.bop -> a.bop",
	} {
		refused(t, want, text, files...)
	}
}

func TestALongImportCycleIsCutShort(t *testing.T) {
	files := []string{"1000.bop", `import "a.bop"`}
	for i := range 1000 {
		files = append(files, fmt.Sprintf("%d.bop", i), fmt.Sprintf(`import "%d.bop"`, i+1))
	}
	refused(t, "2.bop -> (996 more) -> 999.bop -> 1000.bop -> a.bop", `import "0.bop"`, files...)
}

func TestOlderSyntaxIsNamed(t *testing.T) {
	for text, hint := range map[string]string{
		"struct A { int32 x; }":                       `write "x: int32;"`,
		"struct A { map[string, byte[]] index; }":     `write "index: map[string, byte[]];"`,
		"message A { string name; }":                  `write "name(N): string;"`,
		"message A { 1 -> int32 x; }":                 "name(1): Type",
		"union A { 1 -> struct B { bool b; } }":       "name(1): Type",
		"readonly struct A {}":                        `drop "readonly"`,
		`[opcode("PING")] struct A {}`:                "@name",
		`message A { [deprecated("x")] a(1): bool; }`: "@name",
	} {
		refused(t, "the older Bebop", text)
		refused(t, hint, text)
	}
}

var encodings = map[string][]encoding.Encoding{
	"UTF-16": {
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	},
	"UTF-32":  {utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	"Latin-1": {charmap.ISO8859_1},
}

func TestOtherEncodingsAreNamed(t *testing.T) {
	codec := newCodec(t, "struct A { s: string; }", "A")
	for name, forms := range encodings {
		for _, form := range forms {
			text, err := form.NewEncoder().String("/// Größe\nstruct A {}")
			require.NoError(t, err)
			refused(t, "saved as "+name, text)

			text, err = form.NewEncoder().String(`{"s": "Größe"}`)
			require.NoError(t, err)
			_, err = codec.FromJSON([]byte(text))
			require.ErrorContains(t, err, "saved as "+name)
		}
	}
}

func TestABinaryFileIsNamed(t *testing.T) {
	codec := newCodec(t, "struct A { s: string; }", "A")
	for name, data := range map[string]string{
		"a record":    "\x20\x00\x00\x00\x01\x1a\x00\x00\x00abcdefghijklmnopqrstuvwxyz\x00\x00",
		"two numbers": "\x41\x00\x00\x00\x02\x00\x00\x00",
		"safetensors": "\x48\x00\x00\x00\x00\x00\x00\x00{}      ",
		"npy":         "\x93NUMPY\x01\x00v\x00{'descr': '<f4'}",
		"GGUF":        "GGUF\x03\x00\x00\x00",
		"PNG":         "\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR",
		"floats":      "\xff\xfe\x7f\x3f\x00\x00\x80\x3f",
	} {
		refused(t, "the file is binary, not text", data)
		_, err := codec.FromJSON([]byte(data))
		require.ErrorContains(t, err, "the input is binary, not JSON", name)
	}
	compile(t, "const string S = 'a\x00b';")
}

// repeat joins n copies of a format, numbered from 0.
func repeat(n int, format string) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i)
	}
	return b.String()
}
