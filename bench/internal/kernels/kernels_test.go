package kernels_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/kernels"
)

func TestEveryGoContenderGivesTheRightResult(t *testing.T) {
	t.Setenv("TENSORBOP_PYTHON", "")
	for _, w := range append(kernels.Convert().Workloads, kernels.Bounds().Workloads...) {
		if strings.HasSuffix(w.Name, "Mi") {
			continue
		}
		contenders, err := w.Setup(new(harness.Env))
		require.NoError(t, err)
		require.Equal(t, "tensorbop", contenders[0].Name)
		for _, c := range contenders {
			require.NoError(t, c.Check(), "%s: %s", w.Name, c.Name)
		}
	}
}
