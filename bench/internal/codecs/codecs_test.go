package codecs_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/bench/internal/codecs"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

func TestEveryContenderGivesTheRightResult(t *testing.T) {
	require.Len(t, codecs.Decode().Workloads, 19)
	env := &harness.Env{Config: harness.Config{Quick: true, Wants: func(string) bool { return true }}}
	for _, g := range []harness.Group{codecs.Decode(), codecs.Encode(), codecs.RoundTrip(), codecs.Bandwidth()} {
		for _, w := range g.Workloads {
			if strings.HasPrefix(w.Name, "cold") {
				continue // the warm ones' code, on far more memory
			}
			contenders, err := w.Setup(env)
			require.NoError(t, err)
			for _, c := range contenders {
				assert.NoError(t, c.Check(), "%s/%s: %s", g.Name, w.Name, c.Name)
				assert.NoError(t, c.Run(3), "%s/%s: %s", g.Name, w.Name, c.Name)
			}
		}
	}
}
