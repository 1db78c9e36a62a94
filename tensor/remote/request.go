package remote

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/tensor/remote/internal/ranged"
)

// A link gets one URL.
type link struct {
	client *http.Client
	url    *url.URL
	token  string // for the URL's own host
	// advise adds to an error what the user can do about it. It may be nil.
	advise func(*ranged.StatusError)
	// target is where the URL last led. Going there saves each range a round trip, and
	// keeps it out of the Hub's count of requests.
	target atomic.Pointer[url.URL]
}

func (l *link) get(ctx context.Context, request ranged.Request) (*http.Response, error) {
	if target := l.target.Load(); target != nil {
		r, err := l.send(ctx, target, request)
		if err == nil || ctx.Err() != nil {
			return r, err
		}
		l.target.CompareAndSwap(target, nil)
		if status := ranged.StatusOf(err); status/100 != 4 || status == http.StatusTooManyRequests {
			return nil, err
		}
		// The target's signature may have expired, and the URL gives a new one.
	}
	r, err := l.send(ctx, l.url, request)
	if err == nil && r.Request != nil && r.Request.Response != nil {
		l.target.Store(r.Request.URL)
	}
	return r, err
}

func (l *link) send(ctx context.Context, to *url.URL, request ranged.Request) (*http.Response, error) {
	header := http.Header{"Accept-Encoding": {"identity"}, "User-Agent": {"tensorbop"}}
	if request.Range != "" {
		header.Set("Range", request.Range)
	}
	if tag := request.Pin.StrongETag(); tag != "" {
		header.Set("If-Match", tag)
	} else if request.Pin.Modified != "" {
		header.Set("If-Unmodified-Since", request.Pin.Modified)
	}
	if l.token != "" && ranged.SameOrigin(to, l.url) {
		header.Set("Authorization", "Bearer "+l.token)
	}
	r, err := l.client.Do((&http.Request{Method: http.MethodGet, URL: to, Header: header}).WithContext(ctx))
	if err != nil {
		return nil, ranged.SendError(err)
	}
	if r.StatusCode == http.StatusOK || r.StatusCode == http.StatusPartialContent {
		return r, nil
	}
	defer r.Body.Close()
	return nil, l.refusal(r, to)
}

// refusal describes a failure by the Hub's headers or a bucket's XML. It quotes no other
// body, which may repeat the request.
func (l *link) refusal(r *http.Response, to *url.URL) error {
	var said struct{ Code, Message string }
	body, _ := io.ReadAll(io.LimitReader(r.Body, 16<<10))
	_ = xml.Unmarshal(body, &said)
	if r.Request != nil {
		to = r.Request.URL
	}
	secrets := append(secretsOf(l.url), append(secretsOf(to), l.token)...)
	e := ranged.NewStatusError(r, cmp.Or(r.Header.Get("X-Error-Code"), said.Code), cmp.Or(r.Header.Get("X-Error-Message"), said.Message), secrets...)
	if when, ok := expiryOf(to.Query()); ok && when.Before(time.Now()) && e.Status/100 == 4 {
		e.Advice = "the signed URL expired at " + when.UTC().Format(time.RFC3339)
	} else if l.advise != nil {
		l.advise(e)
	}
	return e
}

// secretsOf returns the password and the query's values, as written and as decoded.
func secretsOf(u *url.URL) []string {
	password, _ := u.User.Password()
	secrets := []string{password}
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		value := pair[strings.Index(pair, "=")+1:]
		decoded, _ := url.QueryUnescape(value)
		secrets = append(secrets, value, decoded)
	}
	return secrets
}

// expiryOf returns when a URL that was signed for S3, Google, CloudFront or Azure ends.
func expiryOf(query url.Values) (time.Time, bool) {
	for _, prefix := range []string{"X-Amz-", "X-Goog-"} {
		signed, err := time.Parse("20060102T150405Z", query.Get(prefix+"Date"))
		seconds, err2 := strconv.ParseUint(query.Get(prefix+"Expires"), 10, 32)
		if errors.Join(err, err2) == nil {
			return signed.Add(time.Duration(seconds) * time.Second), true
		}
	}
	if seconds, err := strconv.ParseInt(query.Get("Expires"), 10, 64); err == nil {
		return time.Unix(seconds, 0), true
	}
	when, err := time.Parse(time.RFC3339, query.Get("se"))
	return when, err == nil
}
