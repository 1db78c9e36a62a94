package remote

import (
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/folder"
)

func FuzzLocation(f *testing.F) {
	for _, seed := range []string{"hf://a/b@refs/pr/1/c/d", "hf://datasets/a/b@..%2Fx", "hf://a/b/../c", "file+https://u:p@h/a%2Fb/c d.tbop?x=y#z", `<?c=2>; rel="next"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if n, err := parseHubName(text); err == nil {
			require.True(t, filepath.IsLocal(filepath.Join("refs", n.revision, n.path)))
			require.NotContains(t, strings.Split(n.repo+"/"+n.revision+"/"+n.path, "/"), "..")
		}
		if strings.Contains(folder.SchemeOf(text), "http") {
			if root, name, err := locateOnWeb(t.Context(), text, folder.Settings{}); err == nil {
				require.NotContains(t, folder.Redact(root.Location(name)), "?")
				require.Equal(t, root.(*web).given.Host, root.(*web).urlOf("//other/x").Host)
			}
		}
		_, _ = nextPage(&url.URL{}, http.Header{"Link": {text}})
	})
}
