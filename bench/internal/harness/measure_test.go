package harness_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

func measure(contenders ...harness.Contender) (results []harness.Result, cleaned bool, err error) {
	w := harness.Workload{Name: "w", Setup: func(env *harness.Env) ([]harness.Contender, error) {
		env.Cleanup(func() { cleaned = true })
		return contenders, nil
	}}
	results, err = harness.Measure(harness.Group{Name: "g"}, w, harness.Config{Quick: true, Wants: func(string) bool { return true }})
	return results, cleaned, err
}

func steady(name string, each time.Duration, check error) harness.Contender {
	return harness.Contender{
		Name:  name,
		Check: func() error { return check },
		Timed: func(n int) (time.Duration, error) { return time.Duration(n) * each, nil },
	}
}

func TestEachContenderGetsItsOwnTime(t *testing.T) {
	results, _, err := measure(steady("a", 7, nil), steady("b", 900, nil))
	require.NoError(t, err)
	require.Equal(t, []float64{7, 900}, []float64{results[0].NsPerOp, results[1].NsPerOp})
}

func TestAWrongResultIsNotTimed(t *testing.T) {
	_, cleaned, err := measure(steady("a", 7, errors.New("off by one")))
	require.EqualError(t, err, "a: wrong result: off by one")
	require.True(t, cleaned)
}
