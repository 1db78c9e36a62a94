package e2e

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// meter relays connections to a server, and passes on only so many of the server's bytes
// on each. It returns its URL.
func meter(t *testing.T, server string, limit int64) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			upstream, err := net.Dial("tcp", strings.TrimPrefix(server, "tcp://"))
			if err != nil {
				client.Close()
				continue
			}
			go func() { _, _ = io.Copy(upstream, client); upstream.Close(); client.Close() }()
			go io.CopyN(client, upstream, limit) //nolint:errcheck // the client sees the failure
		}
	}()
	return "tcp://" + l.Addr().String()
}

func TestAKilledPullResumesFromOurServerOrAReleasedOne(t *testing.T) {
	const first, size = 30 << 20, 40 << 20
	model, _ := releaseInputs(t)
	for name, command := range map[string]string{"ours": tensorbop(t), "released": released(t, "tensorbop")} {
		t.Run(name, func(t *testing.T) {
			start := func() string {
				return listening(t, exec.Command(command, "serve", model, "--listen", "tcp://127.0.0.1:0"))
			}
			out := filepath.Join(t.TempDir(), "out.safetensors")
			pull := exec.Command(tensorbop(t), "pull", meter(t, start(), first), "-o", out, "--resume")
			require.NoError(t, pull.Start())
			defer pull.Process.Kill() //nolint:errcheck // it is dead by then, unless the test fails
			// The journal has a header of 32 bytes, and then a record of 24 for each range.
			require.Eventually(t, func() bool {
				journal, _ := os.ReadFile(out + ".partial/journal")
				listed := 0
				for at := 32; at+24 <= len(journal); at += 24 {
					listed += int(binary.LittleEndian.Uint32(journal[at+4:]))
				}
				return listed > first-128<<10
			}, time.Minute, 20*time.Millisecond)
			require.NoError(t, pull.Process.Kill())
			require.Error(t, pull.Wait())
			require.NoFileExists(t, out)

			// The server is a new one, and the pull stalls if it asks for more than the rest.
			output(t, tensorbop(t), "pull", meter(t, start(), size-first+1<<20), "-o", out, "--resume", "--timeout", "25s")
			require.True(t, bytes.Equal(readFile(t, model), readFile(t, out)))
			require.NoDirExists(t, out+".partial")
		})
	}
}
