package glob_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/glob"
)

func TestMatch(t *testing.T) {
	for pattern, want := range map[string]bool{
		"*": true, "*.weight": true, "h?1*": true, "h/[0-3].*": true, "h[/]1*": true, `h/1\.weight`: true,
		"": false, "weight": false, "h/[^1]*": false, "h/[1": false,
	} {
		require.Equal(t, want, glob.Match(pattern, "h/1.weight"), pattern)
	}
	require.NoError(t, glob.Check("h/[0-3].*"))
	require.ErrorContains(t, glob.Check("h/[1"), `"h/[1"`)
}
