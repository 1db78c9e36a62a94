package httprpc

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

const (
	typeUnary  = "application/bebop"
	typeStream = "application/bebop+stream"

	headerDeadline = "Bebop-Deadline"
	headerCursor   = "Bebop-Cursor"
	headerStatus   = "Bebop-Status"
	headerEncoding = "Content-Encoding"
)

// reservedPaths are those of the protocol's methods, by id.
var reservedPaths = []string{"/_bebop/discovery", "/_bebop/batch", "/_bebop/dispatch", "/_bebop/resolve", "/_bebop/cancel"}

// noMethod is a reserved id that no server has a method for.
const noMethod = 5

func pathOf(m *rpc.Method) (string, error) {
	switch {
	case m.ID < uint32(len(reservedPaths)):
		return reservedPaths[m.ID], nil
	case m.Service == "" || m.Name == "":
		return "", rpc.Errorf(rpc.InvalidArgument, "HTTP calls a method by name, and %s has none", m)
	}
	return m.String(), nil
}

// route returns the id for a path, and the server's method if it has that one.
func route(server *rpc.Server, path string) (uint32, *rpc.Method) {
	if id := slices.Index(reservedPaths, path); id >= 0 {
		return uint32(id), server.Method(uint32(id))
	}
	id := methodid.Of(path)
	m := server.Method(id)
	if m != nil && (id < 256 || m.String() != path) {
		return noMethod, nil // the hash alone would let a call past a proxy's rules for paths
	}
	return id, m
}

func contentType(m *rpc.Method) string {
	if m.Type == rpc.TypeUnary {
		return typeUnary
	}
	return typeStream
}

func mediaType(h http.Header) string {
	kind, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(kind))
}

// hasBareRequest reports whether the request's body is a record, and not frames.
func hasBareRequest(m *rpc.Method) bool {
	return m.Type == rpc.TypeUnary || m.Type == rpc.TypeServerStream
}

// encodingOf returns the codec of a bare body, or "" if it is not compressed.
func encodingOf(h http.Header) string {
	if name := strings.ToLower(h.Get(headerEncoding)); name != "identity" {
		return name
	}
	return ""
}

func putCallHeader(h http.Header, call seam.Header) {
	web.PutMetadata(h, "", call.Metadata)
	if !call.Deadline.IsZero() {
		// Rounded up, so that the server does not give up before its caller.
		h.Set(headerDeadline, strconv.FormatInt(max(call.Deadline.Add(time.Millisecond-1).UnixMilli(), 0), 10))
	}
	if call.Cursor != 0 {
		h.Set(headerCursor, strconv.FormatUint(call.Cursor, 10))
	}
}

func parseCallHeader(h http.Header, call *seam.Header) (err error) {
	if text := h.Get(headerDeadline); text != "" {
		ms, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			return rpc.Errorf(rpc.InvalidArgument, "the header bebop-deadline is %.40q, not a Unix time in milliseconds", text)
		}
		call.Deadline = time.UnixMilli(int64(min(ms, 1<<50)))
	}
	if text := h.Get(headerCursor); text != "" {
		if call.Cursor, err = strconv.ParseUint(text, 10, 64); err != nil {
			return rpc.Errorf(rpc.InvalidArgument, "the header bebop-cursor is %.40q, not a decimal uint64", text)
		}
	}
	if call.Metadata, err = web.Metadata(nil, h); err != nil {
		return rpc.Errorf(rpc.InvalidArgument, "%w", err)
	}
	return nil
}
