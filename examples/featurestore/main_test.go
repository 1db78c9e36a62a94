package main

import (
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRun(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not replace a mapped file")
	}
	var out strings.Builder
	require.NoError(t, run(&out, 5000))
	assert.Equal(t, `user:0 [50 51 52]
nobody is missing
user:0 [100 101 102]
nobody is missing
user:0 [150 151 152]
nobody is missing
`, out.String())
}
