package seam

import (
	"errors"
	"fmt"
	"time"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A Header opens a call.
type Header struct {
	Method   uint32
	Deadline time.Time         // zero for none
	Metadata map[string]string // with the protocol's own keys, such as bebop-encoding
	Cursor   uint64
}

// Record returns h as it is sent.
func (h *Header) Record() rpcmsg.CallHeader {
	record := rpcmsg.CallHeader{MethodID: wire.Some(h.Method), Metadata: Entries(h.Metadata)}
	if !h.Deadline.IsZero() {
		record.Deadline = wire.Some(wire.Timestamp{Seconds: h.Deadline.Unix(), Nanos: int32(h.Deadline.Nanosecond())})
	}
	if h.Cursor != 0 {
		record.Cursor = wire.Some(h.Cursor)
	}
	return record
}

// AppendCallHeader appends the CallHeader record of h.
func AppendCallHeader(b []byte, h Header) []byte {
	record := h.Record()
	b, _ = record.EncodeBebop(b, nil) // only an invalid timestamp fails, and no time.Time gives one
	return b
}

// OwnStrings decodes records whose strings outlive their buffer.
var OwnStrings = wire.Decoder{CopyStrings: true}

// ParseCallHeader decodes a CallHeader record, and keeps none of b.
func ParseCallHeader(b []byte) (Header, error) {
	var record rpcmsg.CallHeader
	if err := record.DecodeBebop(b, &OwnStrings); err != nil {
		return Header{}, fmt.Errorf("cannot decode the call header: %w", err)
	}
	if !record.MethodID.Set {
		return Header{}, errors.New("the call header has no method id")
	}
	h := Header{Method: record.MethodID.Value, Metadata: Metadata(record.Metadata), Cursor: record.Cursor.Value}
	if t, ok := record.Deadline.Get(); ok {
		// The clamp keeps the time from overflowing, and from being the zero one.
		h.Deadline = time.Unix(min(max(t.Seconds, 0), 1<<40), int64(t.Nanos))
	}
	return h, nil
}

// Entries returns metadata in the order of its keys, or nil if it is empty.
func Entries(metadata map[string]string) wire.Map[string, string] {
	if len(metadata) == 0 {
		return nil
	}
	return wire.MapOf(metadata)
}

// Metadata returns entries as a map, or nil if there are none.
func Metadata(entries wire.Map[string, string]) map[string]string {
	if len(entries) == 0 {
		return nil
	}
	m := make(map[string]string, len(entries))
	for _, e := range entries {
		m[e.Key] = e.Value
	}
	return m
}
