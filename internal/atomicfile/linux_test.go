//go:build linux

package atomicfile_test

import (
	"bufio"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/atomicfile"
)

func stat(t *testing.T, path string) (st unix.Stat_t) {
	t.Helper()
	require.NoError(t, unix.Lstat(path, &st))
	return st
}

func TestPermissionsAndOwner(t *testing.T) {
	defer unix.Umask(unix.Umask(0o027))
	eachKind(t, func(t *testing.T) {
		require.NoError(t, start(t, "f", "").Commit())
		require.EqualValues(t, 0o640, stat(t, "f").Mode&0o7777)

		_ = os.Chown("f", 1234, 5678) // works only for root
		for _, mode := range []fs.FileMode{0o600, 0o444, 0o775} {
			require.NoError(t, os.Chmod("f", mode))
			old := stat(t, "f")
			require.NoError(t, start(t, "f", "").Commit())
			now := stat(t, "f")
			require.NotEqual(t, old.Ino, now.Ino)
			require.Equal(t, []uint32{old.Mode, old.Uid, old.Gid}, []uint32{now.Mode, now.Uid, now.Gid})
		}
	})
}

func TestSymbolicLinksAreFollowedAndKept(t *testing.T) {
	eachKind(t, func(t *testing.T) {
		require.NoError(t, os.MkdirAll("real/deep", 0o700))
		for link, to := range map[string]string{"short": "real/deep", "real/deep/link": "../f", "current": "short/link", "loop": "loop"} {
			require.NoError(t, os.Symlink(to, link))
		}
		for _, path := range []string{"current", "short/link", "short/../f"} { // dangling at first
			require.NoError(t, start(t, path, path).Commit())
			got, err := os.ReadFile("real/f")
			require.NoError(t, err)
			require.Equal(t, path, string(got))
		}
		require.EqualValues(t, unix.S_IFLNK, stat(t, "current").Mode&unix.S_IFMT)
		_, err := atomicfile.Create("loop")
		require.ErrorIs(t, err, unix.ELOOP)

		t.Chdir("short")
		require.NoError(t, start(t, "../g", "").Commit())
		require.FileExists(t, "../g")
	})
}

func TestPipesAndDescriptorsAreWrittenNotReplaced(t *testing.T) {
	eachKind(t, func(t *testing.T) {
		t.Setenv("TMPDIR", ".")
		require.NoError(t, unix.Mkfifo("fifo", 0o600))
		pipe, err := os.OpenFile("fifo", os.O_RDONLY|unix.O_NONBLOCK, 0)
		require.NoError(t, err)
		defer pipe.Close()
		require.NoError(t, start(t, "fifo", "dropped").Abort())
		require.NoError(t, start(t, "fifo", "sent").Commit())
		got, err := io.ReadAll(pipe)
		require.NoError(t, err)
		require.Equal(t, "sent", string(got))
		require.NoError(t, os.Remove("fifo"))

		redirected, err := os.Create("out")
		require.NoError(t, err)
		defer redirected.Close()
		_, err = redirected.WriteString("before, ")
		require.NoError(t, err)
		require.NoError(t, start(t, fmt.Sprint("/dev/fd/", redirected.Fd()), "after").Commit())
		requireFiles(t, map[string]string{"out": "before, after"})
	})
}

// A limit on the size of files fails a write halfway, as a full disk does.
func TestFailedWriteCannotBeCommitted(t *testing.T) {
	eachKind(t, func(t *testing.T) {
		require.NoError(t, start(t, "f", "old").Commit())
		var limit unix.Rlimit
		require.NoError(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
		require.NoError(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1 << 30, Max: limit.Max}))
		defer func() { require.NoError(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &limit)) }()

		f := start(t, "f", "new")
		_, err := f.WriteAt([]byte("does not fit"), 1<<30-4)
		require.ErrorIs(t, err, unix.EFBIG)
		require.ErrorContains(t, err, "write f: ")
		require.ErrorIs(t, f.Commit(), unix.EFBIG)
		requireFiles(t, map[string]string{"f": "old"})
	})
}

func TestKilledWriterLeavesTheOldFileAndNoLitter(t *testing.T) {
	const child = "ATOMICFILE_TEST_CHILD"
	if os.Getenv(child) != "" {
		f := start(t, "f", "half")
		fmt.Println("writing")
		_, _ = io.Copy(f, os.Stdin) // until it is killed
		return
	}
	self, err := os.Executable()
	require.NoError(t, err)
	t.Chdir(t.TempDir())
	probe, err := unix.Open(".", unix.O_TMPFILE|unix.O_RDWR, 0o600)
	if err != nil {
		t.Skip("no O_TMPFILE here: ", err)
	}
	unix.Close(probe)
	require.NoError(t, start(t, "f", "old").Commit())

	cmd := exec.CommandContext(t.Context(), self, "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), child+"=1")
	_, err = cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	if err := cmd.Start(); err != nil {
		t.Skip("cannot run the test binary again: ", err) // under an emulator
	}
	line, _ := bufio.NewReader(out).ReadString('\n')
	require.Equal(t, "writing", strings.TrimSpace(line))
	require.NoError(t, cmd.Process.Kill())
	require.Error(t, cmd.Wait())
	requireFiles(t, map[string]string{"f": "old"})
}
