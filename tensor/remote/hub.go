package remote

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"strings"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/remote/internal/ranged"
)

const (
	maxHubAnswer = 64 << 20
	maxHubPages  = 10_000
)

// hub is a repository of the Hugging Face Hub, at one commit.
type hub struct {
	readOnly
	hubName
	hubConfig
	settings folder.Settings
	commit   string
}

func locateOnHub(ctx context.Context, location string, s folder.Settings) (folder.Folder, string, error) {
	name, err := parseHubName(location)
	if err != nil {
		return nil, "", err
	}
	h := &hub{readOnly: readOnly{location, "the Hub"}, hubName: name, settings: s}
	if h.hubConfig, err = readHubConfig(); err != nil {
		return nil, "", ranged.Named(location, err)
	}
	if h.commit, err = h.findCommit(ctx, location); err != nil {
		return nil, "", err
	}
	return h, name.path, nil
}

// findCommit asks the Hub what the revision stands for. As huggingface_hub does, it goes
// by the cache if the Hub cannot be reached.
func (h *hub) findCommit(ctx context.Context, location string) (string, error) {
	if commitHash.MatchString(h.revision) {
		return h.revision, nil
	}
	cached := h.cachedCommit(h.hubName)
	if h.offline && cached == "" {
		return "", h.errOffline(location)
	}
	if h.offline {
		return cached, nil
	}
	var info struct{ SHA string }
	_, err := h.call(ctx, location, h.api("revision/"+url.PathEscape(h.revision)), &info)
	switch {
	case err != nil && cached != "" && ctx.Err() == nil && ranged.StatusOf(err)/100 != 4:
		h.offline = true
		return cached, nil
	case err == nil && !commitHash.MatchString(info.SHA):
		err = fmt.Errorf("%s: the Hub names no commit for the revision %q", location, h.revision)
	}
	return info.SHA, err
}

func (h *hub) errOffline(location string) error {
	return fmt.Errorf("%s: %w in the cache at %s, and the Hub is out of reach or HF_HUB_OFFLINE is set", location, fs.ErrNotExist, h.cache)
}

// at returns the URL of an escaped path.
func (h *hub) at(escaped string) *url.URL {
	u := *h.endpoint
	u.RawPath = strings.TrimSuffix(u.EscapedPath(), "/") + "/" + escaped
	u.Path, _ = url.PathUnescape(u.RawPath)
	return &u
}

func (h *hub) api(rest string) *url.URL { return h.at("api/" + h.kind + "/" + h.repo + "/" + rest) }

func (h *hub) target(name string, u *url.URL) ranged.Target {
	l := &link{client: ranged.Client(h.settings), url: u, advise: h.advise}
	if ranged.SameOrigin(u, h.endpoint) {
		l.token = h.token
	}
	return ranged.Target{Name: name, Identity: folder.Redact(u.String()), Commit: h.commit, Get: l.get, Settings: h.settings}
}

func (h *hub) advise(e *ranged.StatusError) {
	page := folder.Redact(h.at(h.id()).String())
	switch {
	case e.Code == "GatedRepo" && h.token == "":
		e.Advice = "it is gated: ask for access at " + page + ", and set HF_TOKEN"
	case e.Code == "GatedRepo":
		e.Advice = "it is gated, and the token's account has no access: ask for that at " + page
	case e.Status == http.StatusUnauthorized && h.token == "":
		e.Advice = "the repository does not exist, or it is private or gated and needs HF_TOKEN"
	case e.Status == http.StatusUnauthorized:
		e.Advice = "the Hub does not accept the token"
	}
}

// call reads an answer of the Hub's API.
func (h *hub) call(ctx context.Context, name string, u *url.URL, answer any) (http.Header, error) {
	data, header, err := ranged.ReadAll(ctx, h.target(name, u), maxHubAnswer)
	if err == nil && json.Unmarshal(data, answer) != nil {
		err = fmt.Errorf("%s: %s does not answer as the Hub does: check HF_ENDPOINT", name, u.Host)
	}
	return header, err
}

func (h *hub) Location(name string) string { return "hf://" + h.id() + "@" + h.commit + "/" + name }

func (h *hub) List(ctx context.Context, dir string) iter.Seq2[folder.Entry, error] {
	if h.offline {
		return h.snapshot(h.hubName, h.commit).List(ctx, dir)
	}
	return func(yield func(folder.Entry, error) bool) {
		next := h.api(strings.TrimSuffix("tree/"+h.commit+"/"+url.PathEscape(dir), "/"))
		for pages := 0; next != nil; pages++ {
			var entries []struct {
				Type, Path string
				Size       int64
			}
			header, err := h.call(ctx, h.Location(dir), next, &entries)
			if pages == 0 && dir != "" && errors.Is(err, fs.ErrNotExist) {
				return
			}
			if err == nil {
				next, err = nextPage(next, header)
			}
			if err == nil && pages == maxHubPages {
				err = fmt.Errorf("%s: the listing has over %d pages", h.Location(dir), maxHubPages)
			}
			if err != nil {
				yield(folder.Entry{}, err)
				return
			}
			for _, e := range entries {
				if parent, name := path.Split(e.Path); parent == folder.Join(dir, "") && name != "" &&
					!yield(folder.Entry{Name: name, Dir: e.Type == "directory", Size: e.Size}, nil) {
					return
				}
			}
		}
	}
}

var nextLink = regexp.MustCompile(`<([^>]*)>[^,<]*;\s*rel="?next\b`)

// nextPage returns the URL of a listing's next page, or nil after the last.
func nextPage(page *url.URL, header http.Header) (*url.URL, error) {
	match := nextLink.FindStringSubmatch(strings.Join(header.Values("Link"), ","))
	if match == nil {
		return nil, nil
	}
	next, err := page.Parse(match[1])
	if err != nil || next.String() == page.String() {
		return nil, fmt.Errorf("%s: the link to the listing's next page is broken", folder.Redact(page.String()))
	}
	return next, nil
}

func (h *hub) file(name string) ranged.Target {
	return h.target(h.Location(name), h.at(h.id()+"/resolve/"+h.commit+"/"+escapePath(name)))
}

func (h *hub) Open(ctx context.Context, name string) (source.Source, error) {
	if s, err := h.snapshot(h.hubName, h.commit).Open(ctx, name); err == nil {
		return s, nil
	}
	if h.offline {
		return nil, h.errOffline(h.Location(name))
	}
	return ranged.Open(ctx, h.file(name))
}

func (h *hub) Read(ctx context.Context, name string, limit int64) ([]byte, string, error) {
	if data, stamp, err := h.snapshot(h.hubName, h.commit).Read(ctx, name, limit); err == nil {
		return data, stamp, nil
	}
	if h.offline {
		return nil, "", h.errOffline(h.Location(name))
	}
	return readWhole(ctx, h.file(name), limit)
}
