package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
)

func TestZeroMeansNoLimit(t *testing.T) {
	model := smallModel(t)
	for _, flag := range []string{"--max-tensors", "--max-header-size"} {
		require.Contains(t, fail(t, exitFailure, "ls", model, flag, "5"), flag)
		succeed(t, "ls", model, flag, "0")
		require.Contains(t, fail(t, exitUsage, "ls", model, flag+"=-1"), flag)
	}
	// A header that only the default refuses: without it, the zeros in it are found.
	long := textFile(t, "long.safetensors", string(binary.LittleEndian.AppendUint64(nil, 101<<20))+"{")
	require.NoError(t, os.Truncate(long, 102<<20))
	require.Contains(t, fail(t, exitFailure, "ls", long), "--max-header-size")
	require.NotContains(t, fail(t, exitFailure, "ls", long, "--max-header-size", "0"), "--max-header-size")
}

func TestPullFlags(t *testing.T) {
	url, out := servingTCP(t, smallModel(t)), filepath.Join(t.TempDir(), "copy.tbop")
	require.Contains(t, fail(t, exitFailure, "pull", url, "-o", out, "--max-size", "49"), "--max-size")
	succeed(t, "pull", url, "-o", out, "--max-size", "50", "--no-checksums", "--retry-timeout", "0s")
	require.Contains(t, fail(t, exitUsage, "ls", url, "--void-dtype", "bf16"), "--void-dtype is for files")
}

func TestGetPrintsAtMostAGigabyte(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		const size = 1_000_000_000 + 1
		header := fmt.Sprintf(`{"t":{"dtype":"U8","shape":[1,%d],"data_offsets":[0,%[1]d]}}`, size)
		path := textFile(t, "sparse.safetensors", string(binary.LittleEndian.AppendUint64(nil, uint64(len(header))))+header)
		require.NoError(t, os.Truncate(path, int64(8+len(header)+size)))
		require.Contains(t, fail(t, exitFailure, "get", path, "t", "--rows", "0"), "at most 1.0 GB are printed")
	}, "Bytes of rows that `get` prints from a file")
}

func FuzzSize(f *testing.F) {
	for _, seed := range []string{"0", "64MiB", "2 gb", "9223372036854775807", "16777216TiB", "-1", "1.5GB"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var s, again size
		if s.UnmarshalText([]byte(text)) == nil {
			require.NoError(t, again.UnmarshalText([]byte(strconv.FormatInt(int64(s), 10))))
			require.Equal(t, s, again)
			require.Equal(t, s == 0, !strings.ContainsAny(text, "123456789"))
		}
	})
}

func FuzzTokens(f *testing.F) {
	f.Add("\uFEFFfirst trainer\r\n\r\nsecond\r\n")
	f.Add("\xff\xfef\x00")
	f.Fuzz(func(t *testing.T, text string) {
		tokens, err := new(credentialFiles).tokens(textFile(t, "tokens", text))
		require.Equal(t, err == nil, len(tokens) > 0, "a file never turns authentication off")
		for _, token := range tokens {
			require.Regexp(t, "^[!-~]+$", token.secret)
			require.NotEmpty(t, token.holder())
		}
	})
}
