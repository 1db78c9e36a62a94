package remote

import (
	"cmp"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/internal/folder"
)

// hubConfig is what the environment says, read as huggingface_hub reads it.
type hubConfig struct {
	endpoint *url.URL
	token    string
	cache    string
	offline  bool
}

func readHubConfig() (hubConfig, error) {
	endpoint, err := url.Parse(cmp.Or(os.Getenv("HF_ENDPOINT"), "https://huggingface.co"))
	if err != nil || endpoint.Host == "" || endpoint.Scheme != "http" && endpoint.Scheme != "https" {
		return hubConfig{}, errors.New("HF_ENDPOINT is not a URL such as https://huggingface.co")
	}
	home := expand(cmp.Or(os.Getenv("HF_HOME"), filepath.Join(cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join("~", ".cache")), "huggingface")))
	c := hubConfig{
		endpoint: endpoint,
		cache:    expand(cmp.Or(os.Getenv("HF_HUB_CACHE"), os.Getenv("HUGGINGFACE_HUB_CACHE"), filepath.Join(home, "hub"))),
		offline:  isTrue(cmp.Or(os.Getenv("HF_HUB_OFFLINE"), os.Getenv("TRANSFORMERS_OFFLINE"))),
	}
	if isTrue(os.Getenv("HF_HUB_DISABLE_IMPLICIT_TOKEN")) {
		return c, nil
	}
	if c.token = strings.TrimSpace(cmp.Or(os.Getenv("HF_TOKEN"), os.Getenv("HUGGING_FACE_HUB_TOKEN"))); c.token == "" {
		saved, _ := os.ReadFile(expand(cmp.Or(os.Getenv("HF_TOKEN_PATH"), filepath.Join(home, "token"))))
		c.token = strings.TrimSpace(string(saved))
	}
	if strings.ContainsFunc(c.token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return hubConfig{}, errors.New("the Hub's token, from HF_TOKEN or its file, has a character that no token has")
	}
	return c, nil
}

func isTrue(value string) bool {
	return slices.Contains([]string{"1", "ON", "YES", "TRUE"}, strings.ToUpper(value))
}

// expand replaces a leading ~, and the variables that are set.
func expand(path string) string {
	if home, err := os.UserHomeDir(); err == nil && (path == "~" || len(path) > 1 && path[0] == '~' && os.IsPathSeparator(path[1])) {
		path = home + path[1:]
	}
	return os.Expand(path, func(name string) string { return cmp.Or(os.Getenv(name), "$"+name) })
}

func (c hubConfig) repoDir(n hubName) string {
	return filepath.Join(c.cache, n.kind+"--"+strings.ReplaceAll(n.repo, "/", "--"))
}

// cachedCommit returns the commit that the revision last stood for, or "".
func (c hubConfig) cachedCommit(n hubName) string {
	ref, _ := os.ReadFile(filepath.Join(c.repoDir(n), "refs", filepath.FromSlash(n.revision)))
	return commitHash.FindString(strings.TrimSpace(string(ref)))
}

// snapshot returns the files of a commit that the cache has.
func (c hubConfig) snapshot(n hubName, commit string) folder.Folder {
	return folder.Local(filepath.Join(c.repoDir(n), "snapshots", commit))
}
