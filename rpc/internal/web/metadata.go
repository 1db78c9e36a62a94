package web

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// The protocol's metadata that travels in headers of the same name.
const (
	KeyEncoding = "bebop-encoding"
	KeyAccept   = "bebop-accept-encoding"
)

// packedHeader holds, as a URL's query does, the entries that cannot be headers.
const packedHeader = "Bebop-Metadata"

// The headers that instruct HTTP, a browser, a proxy or this protocol. Metadata
// never becomes one of them, and none of them becomes metadata.
var (
	reservedPrefixes = []string{
		"accept-", "access-control-", "bebop-", "content-", "cross-origin-", "if-", "proxy-", "sec-",
		"set-cookie", "x-accel-", "x-http-method", "x-lighttpd-",
	}
	reservedNames = setOf(`accept age allow alt-svc cache-control cdn-cache-control clear-site-data connection date
		early-data etag expect expires host http2-settings keep-alive last-modified link location max-forwards nel
		origin-agent-cluster permissions-policy pragma priority range referrer-policy refresh report-to
		reporting-endpoints retry-after server service-worker-allowed status strict-transport-security
		surrogate-control te timing-allow-origin trailer transfer-encoding upgrade vary via www-authenticate
		x-content-type-options x-frame-options x-method-override x-original-url x-pad x-rewrite-url
		x-sendfile x-xss-protection`)
)

func setOf(words string) map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		set[word] = true
	}
	return set
}

func isReserved(key string) bool {
	for _, prefix := range reservedPrefixes {
		if strings.HasPrefix(key, prefix) {
			return key != KeyEncoding && key != KeyAccept
		}
	}
	return reservedNames[key]
}

// fitsHeader reports whether an entry comes through as a header, unchanged and with
// no effect on the way. Proxies drop names with other characters than these.
func fitsHeader(key, value string) bool {
	if key == "cookie" && (strings.Count(value, ";") != strings.Count(value, "; ") || strings.Contains(value, ";  ")) {
		return false // HTTP/2 splits it at each ";", and joins the parts with "; "
	}
	return key != "" && value != "" && !isReserved(key) && strings.TrimSpace(value) == value &&
		strings.Trim(key, "abcdefghijklmnopqrstuvwxyz0123456789-") == "" &&
		!strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' })
}

// PutMetadata adds md to h, with the prefix before each header's name.
func PutMetadata(h http.Header, prefix string, md map[string]string) {
	packed := url.Values{}
	for key, value := range md {
		switch {
		case !fitsHeader(key, value):
			packed.Set(key, value)
		case strings.HasSuffix(key, "idempotency-key"):
			// Under the canonical name, net/http would repeat a call that may have run.
			h[prefix+key] = []string{value}
		default:
			h[prefix+http.CanonicalHeaderKey(key)] = []string{value}
		}
	}
	if len(packed) > 0 {
		h[prefix+packedHeader] = []string{packed.Encode()}
	}
}

// Metadata adds the metadata in h to md, which may be nil. A header wins over
// any other entry of its name, so that a caller cannot undo what a proxy has set.
func Metadata(md map[string]string, h http.Header) (map[string]string, error) {
	set := func(key, value string) {
		if md == nil {
			md = map[string]string{}
		}
		md[key] = value
	}
	for _, query := range h[packedHeader] {
		packed, err := url.ParseQuery(query)
		if err != nil {
			return nil, fmt.Errorf("the header bebop-metadata is not a URL's query: %w", err)
		}
		for key, values := range packed {
			set(key, values[len(values)-1])
		}
	}
	for name, values := range h {
		if strings.HasPrefix(name, "Content-") { // the commonest reserved ones, spared a copy in lower case
			continue
		}
		if key := strings.ToLower(name); !isReserved(key) && len(values) > 0 {
			set(key, strings.Join(values, ", "))
		}
	}
	return md, nil
}
