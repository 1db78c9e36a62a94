package tensorbop_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func read(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return strings.ReplaceAll(string(content), "\r\n", "\n")
}

func TestTheReadmeShowsCodeThatTheExampleRuns(t *testing.T) {
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(read(t, "README.md"), -1)
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		require.Contains(t, read(t, "example_test.go"), block[1])
	}
}

func TestEveryPageIsListedAndEveryLinkLeadsSomewhere(t *testing.T) {
	pages, err := filepath.Glob("docs/*.md")
	require.NoError(t, err)
	for _, page := range pages {
		require.Contains(t, read(t, "README.md"), "("+filepath.ToSlash(page)+")")
	}
	code := regexp.MustCompile("(?s)```.*?```|`[^`\n]*`")
	link := regexp.MustCompile(`\]\(([^):#]+)(#[^)]*)?\)`)
	for _, page := range append(pages, "README.md", "CONTRIBUTING.md") {
		for _, m := range link.FindAllStringSubmatch(code.ReplaceAllString(read(t, page), ""), -1) {
			_, err := os.Stat(filepath.Join(filepath.Dir(page), m[1]))
			require.NoError(t, err, "in %s", page)
		}
	}
}

// A test of a limit names its row, as a string literal: see internal/testing/limittest.
func TestEveryLimitHasATest(t *testing.T) {
	var tests strings.Builder
	require.NoError(t, fs.WalkDir(os.DirFS("."), ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") || strings.HasPrefix(path, "python/tests/") && strings.HasSuffix(path, ".py") ||
			strings.HasPrefix(path, "typescript/test/") && strings.HasSuffix(path, ".test.ts") {
			tests.WriteString(read(t, path))
		}
		return err
	}))
	rows := regexp.MustCompile(`(?m)^\| ([^*|][^|]*) \|`).FindAllStringSubmatch(read(t, "docs/limits.md"), -1)
	require.Greater(t, len(rows), 1)
	for _, row := range rows[1:] {
		assert.True(t, strings.Contains(tests.String(), `"`+row[1]+`"`), "no test names the limit %q", row[1])
	}
}
