package kernels

import (
	"bufio"
	_ "embed"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/tensor"
)

//go:embed convert.py
var script string

// python returns numpy as a contender (ml_dtypes for bfloat16), timed in its own
// process, or nothing unless TENSORBOP_PYTHON names an interpreter.
func (c conversion) python(env *harness.Env, src, want []byte) ([]harness.Contender, error) {
	name, interpreter := "numpy", os.Getenv("TENSORBOP_PYTHON")
	if c.from == tensor.BF16 || c.to == tensor.BF16 {
		name = "ml_dtypes"
	}
	if interpreter == "" || !env.Wants(name) {
		return nil, nil
	}
	cmd := exec.Command(interpreter, "-c", script, c.from.String(), c.to.String(), strconv.Itoa(len(src)))
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	pipe, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("TENSORBOP_PYTHON: %w", err)
	}
	env.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	out := bufio.NewReader(pipe)
	return []harness.Contender{{
		Name: name,
		Check: func() error {
			if _, err := in.Write(src); err != nil {
				return err
			}
			got := make([]byte, len(want))
			if _, err := io.ReadFull(out, got); err != nil {
				return err
			}
			return equal(got, want)
		},
		Timed: func(n int) (took time.Duration, err error) {
			if _, err = fmt.Fprintln(in, n); err == nil {
				_, err = fmt.Fscanln(out, &took)
			}
			return took, err
		},
	}}, nil
}
