package vm

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMemoryLimitIsTheLeastOfAGroupAndThoseAboveIt(t *testing.T) {
	for name, c := range map[string]struct {
		groups string
		files  map[string]string
		want   uint64
	}{
		"container":            {"0::/\n", map[string]string{"memory.max": "100\n"}, 100},
		"service":              {"0::/a.slice/b:c\n", map[string]string{"a.slice/b:c/memory.max": "200\n", "a.slice/memory.max": "max\n"}, 200},
		"slice":                {"0::/a/b\n", map[string]string{"a/b/memory.max": "900\n", "a/memory.max": "300\n", "z/memory.max": "1\n"}, 300},
		"version 1":            {"5:cpu:/z\n4:memory:/job\n0::/\n", map[string]string{"memory/job/memory.limit_in_bytes": "400\n", "memory/z/memory.limit_in_bytes": "1\n"}, 400},
		"group is the root":    {"4:memory:/docker/id\n", map[string]string{"memory/memory.limit_in_bytes": "500\n"}, 500},
		"outside of the mount": {"0::/../..\n", map[string]string{"memory.max": "600\n"}, 600},
		"no list of groups":    {"", map[string]string{"memory.max": "700\n"}, 700},
		"no limit":             {"0::/a\n", map[string]string{"a/memory.max": "max\n"}, math.MaxUint64},
	} {
		mount := t.TempDir()
		for file, text := range c.files {
			file = filepath.Join(mount, file)
			require.NoError(t, os.MkdirAll(filepath.Dir(file), 0o700))
			require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
		}
		require.Equal(t, c.want, groupLimit(mount, c.groups), name)
	}
}
