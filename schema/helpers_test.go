package schema_test

import (
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

const withDecorators = `import "bebop/decorators.bop" `

// try compiles a text as a.bop. Further files follow as pairs of a path and a text.
func try(text string, more ...string) (*schema.Set, error) {
	files := fstest.MapFS{"a.bop": {Data: []byte(text)}}
	for i := 0; i < len(more); i += 2 {
		files[more[i]] = &fstest.MapFile{Data: []byte(more[i+1])}
	}
	env := func(name string) (string, bool) { return "example.org", name == "HOST" }
	return schema.Compile([]string{"a.bop"}, schema.WithFS(files), schema.WithImportPath("include"), schema.WithEnv(env))
}

func compile(t testing.TB, text string, more ...string) *schema.Set {
	t.Helper()
	set, err := try(text, more...)
	require.NoError(t, err)
	return set
}

// mistakes compiles a text that must be refused.
func mistakes(t *testing.T, text string, more ...string) schema.Diagnostics {
	t.Helper()
	_, err := try(text, more...)
	var list schema.Diagnostics
	require.ErrorAs(t, err, &list, "%.200s", text)
	return list
}

// refused requires one mistake, whose report holds a text.
func refused(t *testing.T, want, text string, more ...string) {
	t.Helper()
	list := mistakes(t, text, more...)
	require.ErrorContains(t, list, want, "%.200s", text)
	require.Len(t, list, 1, "%.200s", text)
}

func definition(t *testing.T, set *schema.Set, fqn string) *descriptor.DefinitionDescriptor {
	t.Helper()
	d := model.NewIndex(set.Schemas)[fqn]
	require.NotNil(t, d, fqn)
	return d
}

func newCodec(t testing.TB, text, name string) *schema.Codec {
	t.Helper()
	codec, err := schema.NewCodec(compile(t, text).Schemas, name)
	require.NoError(t, err)
	return codec
}
