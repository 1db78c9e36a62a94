package main

import (
	"context"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRun(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not replace a mapped file")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	var out strings.Builder
	require.NoError(t, run(ctx, &out, 20_000))
	assert.Equal(t, `user 0: spend 10, embedding [0 1 2]
user 1: spend 11, embedding [1 2 3]
user 2: spend null, embedding [2 3 4]
user 20000 is missing
replaced 200 rows, added 1 and deleted 1
a server fetched under 5% of its partitions' size
user 0: spend 20, embedding [0 2 4]
user 1 is missing
user 2: spend null, embedding [2 3 4]
user 20000: spend 20020, embedding [0 2 4]
`, regexp.MustCompile(`fetched (0\.[1-9]|[1-4]\.\d)%`).ReplaceAllString(out.String(), "fetched under 5%"))
}
