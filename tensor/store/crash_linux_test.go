package store_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/sample"
)

// childVar holds a path in a process that a test has started to do its other half.
const childVar = "STORE_TEST_CHILD"

func child(t *testing.T, path string) *exec.Cmd {
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), self, "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
	cmd.Env = append(os.Environ(), childVar+"="+path)
	return cmd
}

func start(t *testing.T, cmd *exec.Cmd) {
	if err := cmd.Start(); err != nil {
		t.Skipf("cannot start a second process here: %v", err) // under an emulator, or with no namespaces
	}
}

// versions write two versions of each kind of file. The keys are enough to spill.
var versions = map[string]func(path string, version int) error{
	"tensors.safetensors": func(path string, version int) error {
		return store.Write(path, []tensor.Tensor{counting("w", 3000, 50, version)})
	},
	"keyed.tbop": func(path string, version int) error {
		keys := keysOf(3000, func(row int) string { return fmt.Sprintf("%0100d", row) })
		return writeKeyed(path, counting("w", 3000, 10, version), store.StringKeys, keys)
	},
	"records.tbop": func(path string, version int) error {
		return writeEvents(path, []*sample.Event{event(version, 100_000), event(version, 7)})
	},
}

func TestKilledWhileWriting(t *testing.T) {
	if path := os.Getenv(childVar); path != "" {
		for version := 0; ; version ^= 1 {
			began := time.Now()
			require.NoError(t, versions[filepath.Base(path)](path, version))
			fmt.Println(time.Since(began))
		}
	}
	t.Parallel()
	for name, write := range versions {
		path := tempPath(t, name)
		whole := map[string]bool{}
		for version := range 2 {
			require.NoError(t, write(path, version))
			whole[string(readFile(t, path))] = true
		}
		// The child writes without pause, and says how long a write took. The
		// kills are spread over the next one.
		const kills = 12
		for i := range time.Duration(kills) {
			cmd := child(t, path)
			out, err := cmd.StdoutPipe()
			require.NoError(t, err)
			start(t, cmd)
			line := bufio.NewScanner(out)
			line.Scan()
			took, err := time.ParseDuration(line.Text())
			require.NoError(t, err)
			time.Sleep(took * i / kills)
			require.NoError(t, cmd.Process.Kill())
			require.ErrorContains(t, cmd.Wait(), "killed")
			require.True(t, whole[string(readFile(t, path))], "%s after kill %d", name, i)
		}
	}
}

// squeeze writes each kind of file with room for more and more of it, until it
// fits. Each failure must give the cause and leave the old file and nothing else.
func squeeze(t *testing.T, dir string, cause error, leaveRoom func(bytes int64) (undo func())) {
	for name, write := range versions {
		path := filepath.Join(dir, name)
		require.NoError(t, os.WriteFile(path, []byte("old"), 0o600))
		for room := int64(0); ; room += 20 << 10 {
			undo := leaveRoom(room)
			err := write(path, 1)
			undo()
			if err == nil {
				require.Positive(t, room)
				break
			}
			require.ErrorIs(t, err, cause)
			require.Equal(t, "old", string(readFile(t, path)))
			require.Equal(t, []string{name}, fileNames(t, dir))
		}
		f := open(t, path)
		assert.NoError(t, errors.Join(f.Verify(), f.Close(), os.Remove(path)))
	}
}

func runChild(t *testing.T, attr *syscall.SysProcAttr) {
	t.Parallel()
	cmd := child(t, t.TempDir())
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = &out, &out, attr
	cmd.Args = append(cmd.Args, "-test.v")
	start(t, cmd)
	require.NoError(t, cmd.Wait(), out.String())
	if strings.Contains(out.String(), "--- SKIP") {
		t.Skip(out.String())
	}
}

func TestOverTheFileSizeLimit(t *testing.T) {
	dir := os.Getenv(childVar)
	if dir == "" {
		runChild(t, nil)
		return
	}
	var old syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &old))
	squeeze(t, dir, syscall.EFBIG, func(bytes int64) func() {
		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: uint64(bytes), Max: old.Max}))
		return func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &old)) }
	})
}

// The child has a small file system of its own, which ends with it.
func TestOutOfDisk(t *testing.T) {
	dir := os.Getenv(childVar)
	if dir == "" {
		runChild(t, &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		})
		return
	}
	const size = 2 << 20
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", size)); err != nil {
		t.Skipf("cannot mount a file system: %v", err)
	}
	filler, work := filepath.Join(dir, "filler"), filepath.Join(dir, "work")
	require.NoError(t, os.Mkdir(work, 0o700))
	squeeze(t, work, syscall.ENOSPC, func(bytes int64) func() {
		require.NoError(t, os.WriteFile(filler, make([]byte, size-bytes-int64(os.Getpagesize())), 0o600))
		return func() { require.NoError(t, os.Remove(filler)) }
	})
}
