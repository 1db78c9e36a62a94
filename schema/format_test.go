package schema_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
)

const untidy = `

// head
edition="2026" package a . b ;


import "bebop/decorators.bop"   // why
#decorator( d ){targets=FIELD|ENUM param n ? :int32=-1 in[-1,2]
validate[[
  return   ]]}
@flags enum E:int8{

A=0;B=( 1<<1 )|~ A&-2-1; }struct None{
}
mut struct S{ /** doc */ m:map[ string,a.b.E[ 2 ][] ];  // trailing


    /**
  * Starred.
       */
@d( n:2 )x:/* inline */bool;y: // broken
bool;
// last

}
union U{export A(1):message{x(1):bool;};B(2):S;C(3):{/* none */};}
service V{Do(stream S):stream S;}const byte[]K=b"\x00";
/* tail */`

const tidy = `// head
edition = "2026"
package a.b;

import "bebop/decorators.bop" // why
#decorator(d) {
    targets = FIELD | ENUM
    param n?: int32 = -1 in [-1, 2]
    validate [[
  return   ]]
}

@flags
enum E : int8 {
    A = 0;
    B = (1 << 1) | ~A & -2 - 1;
}

struct None {}

mut struct S {
    /** doc */ m: map[string, a.b.E[2][]]; // trailing

    /**
     * Starred.
     */
    @d(n: 2)
    x: /* inline */ bool;
    y: // broken
        bool;
    // last
}

union U {
    export A(1): message {
        x(1): bool;
    };
    B(2): S;
    C(3): { /* none */
    };
}

service V {
    Do(stream S): stream S;
}

const byte[] K = b"\x00";
/* tail */
`

// checkFormat requires that formatting moves only white space, keeps the meaning, and has nothing left to do.
func checkFormat(t *testing.T, text string, formatted []byte) {
	t.Helper()
	squeeze := func(s string) string { return strings.Join(strings.Fields(strings.TrimPrefix(s, "\ufeff")), "") }
	require.Equal(t, squeeze(text), squeeze(string(formatted)))
	again, err := schema.Format("a.bop", formatted)
	require.NoError(t, err)
	require.Equal(t, string(formatted), string(again))
	if before, err := try(text); err == nil && !strings.Contains(text, "span") {
		require.Equal(t, meaning(t, before), meaning(t, compile(t, string(formatted))))
	}
}

// meaning encodes a set's last schema, less what quotes its layout.
func meaning(t *testing.T, set *schema.Set) []byte {
	t.Helper()
	for d := range model.Definitions(set.Schemas) {
		for i := 0; d.EnumDef != nil && i < len(d.EnumDef.Members); i++ {
			d.EnumDef.Members[i].ValueExpr = wire.Opt[string]{}
		}
	}
	encoded, err := wire.Marshal(&set.Schemas[len(set.Schemas)-1])
	require.NoError(t, err)
	return encoded
}

func TestFormat(t *testing.T) {
	compile(t, untidy)
	formatted, err := schema.Format("a.bop", []byte(untidy))
	require.NoError(t, err)
	require.Equal(t, tidy, string(formatted))
	checkFormat(t, untidy, formatted)

	_, err = schema.Format("a.bop", []byte("struct A { x int32; }"))
	require.ErrorContains(t, err, "a.bop:1:12")
}

func TestFormatKeepsACommentWhereverItStands(t *testing.T) {
	const text = `package p enum E : byte { A = 0 ; B = - ( A ) | 1 ; } union U { @ d ( 1 ) X ( 1 ) : { v : map [ bool , E [ ] ] ; } ; } ` +
		`# decorator ( d ) { targets = ALL param n ? : byte in [ 1 ] }`
	tokens := strings.Fields(text)
	for i := range len(tokens) + 1 {
		for _, comment := range []string{"/// c\n", "/** c */", "\n/// c\n", "\n\n/** c\n d */", "/* c */ /** d */\n\n// e\n\n"} {
			commented := strings.Join(tokens[:i], " ") + comment + strings.Join(tokens[i:], " ")
			formatted, err := schema.Format("a.bop", []byte(commented))
			require.NoError(t, err)
			checkFormat(t, commented, formatted)
		}
	}
}

func TestFormatReferenceSchemas(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Shared(t, "conformance", "schemas", "valid"), "*.bop"))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		formatted, err := schema.Format(path, text)
		require.NoError(t, err)
		checkFormat(t, string(text), formatted)
	}
}
