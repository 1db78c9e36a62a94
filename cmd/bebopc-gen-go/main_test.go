package main

import (
	"bytes"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/plugin"
)

func TestProtocol(t *testing.T) {
	set, err := schema.Compile([]string{"bebop/empty.bop"})
	require.NoError(t, err)
	answer := func(parameter string) (res plugin.CodeGeneratorResponse) {
		req, err := wire.Marshal(&plugin.CodeGeneratorRequest{FilesToGenerate: set.Files, Schemas: set.Schemas, Parameter: wire.Some(parameter)})
		require.NoError(t, err)
		var out bytes.Buffer
		require.NoError(t, run(bytes.NewReader(req), &out))
		require.NoError(t, wire.Unmarshal(out.Bytes(), &res))
		return res
	}
	files := answer("package=p").Files
	require.Len(t, files, 1)
	assert.Contains(t, files[0].Content.Value, "type Empty struct{}")
	assert.Contains(t, answer("nonsense").Error.Value, "unknown option", "a fault is a response, not a failure")
	assert.ErrorContains(t, run(strings.NewReader("struct A {}"), &bytes.Buffer{}), "not a CodeGeneratorRequest")
}
