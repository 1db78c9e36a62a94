package remote

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

// A hubName is an hf:// URL taken apart.
type hubName struct {
	kind     string // "models", "datasets" or "spaces"
	repo     string // org/name
	revision string
	path     string
}

var (
	// A revision ends at a slash, except that of a pull request or a conversion.
	hubURL     = regexp.MustCompile(`^(?s)(?i:hf)://(?:(models|datasets|spaces)/)?(\w[\w.-]*/\w[\w.-]*)(?:@(refs/(?:pr|convert)/[^/]+|[^/]+))?(?:/(.*))?$`)
	commitHash = regexp.MustCompile(`^[0-9a-f]{40}$`)
)

func parseHubName(location string) (hubName, error) {
	m := hubURL.FindStringSubmatch(location)
	if m == nil {
		return hubName{}, fmt.Errorf("%s: want hf://org/name[@revision][/path]", location)
	}
	n := hubName{"models", m[2], "main", m[4]}
	if m[1] != "" {
		n.kind = m[1]
	}
	var err error
	if m[3] != "" {
		n.revision, err = url.PathUnescape(m[3])
	}
	// The cache has folders named by all three, and joins the repository's parts with "--".
	if err != nil || strings.Contains(n.repo, "--") || leadsOut(n.revision) || leadsOut(n.path) {
		return hubName{}, fmt.Errorf("%s: not a name that the Hub can have", location)
	}
	return n, nil
}

func leadsOut(name string) bool {
	return strings.HasPrefix(name, "/") || strings.Contains(name, `\`) || strings.Contains("/"+name+"/", "/../")
}

// id is the repository as its web address has it.
func (n hubName) id() string { return strings.TrimPrefix(n.kind+"/", "models/") + n.repo }
