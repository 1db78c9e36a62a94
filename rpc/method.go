package rpc

import (
	"fmt"
	"strconv"

	"github.com/tensorbop/tensorbop/wire"
)

// A MethodType tells which sides of a method stream.
type MethodType uint8

// The method types, numbered as on the wire.
const (
	TypeUnary MethodType = iota
	TypeServerStream
	TypeClientStream
	TypeDuplex
)

// String returns a name such as "server stream".
func (t MethodType) String() string {
	if t > TypeDuplex {
		return "type " + strconv.Itoa(int(t))
	}
	return [...]string{"unary", "server stream", "client stream", "duplex"}[t]
}

func (t MethodType) streamsRequests() bool  { return t == TypeClientStream || t == TypeDuplex }
func (t MethodType) streamsResponses() bool { return t == TypeServerStream || t == TypeDuplex }

// Method ids below 256 are the protocol's. Its methods belong to the service
// "_bebop", which discovery does not list.
const (
	reservedService = "_bebop"
	discoveryID     = 0
	lastFeatureID   = 4 // batch and futures take 1 to 4
	pingID          = 254
	multiplexID     = 255
)

// A Method describes a method. It must not change once it is in use.
type Method struct {
	Service, Name string
	// ID is the hash of the path, which the schema compiler computes.
	ID   uint32
	Type MethodType
	// Request and Response are the full names of the message types.
	Request, Response string
}

// String returns the method's path, "/Service/Name".
func (m *Method) String() string {
	if m.Name == "" {
		return fmt.Sprintf("method %#08x", m.ID)
	}
	return "/" + m.Service + "/" + m.Name
}

// Unimplemented returns the error of a handler that is not written yet.
func (m *Method) Unimplemented() error {
	return Errorf(Unimplemented, "%s is not implemented", m)
}

// Raw is a message that is already encoded, or is to stay so. It serves as the
// request or response of any method. A received Raw is a view of its message's
// buffer, and lives as long as any received message: see the package's Lifetimes.
type Raw []byte

// SizeBebop implements [wire.Record].
func (r *Raw) SizeBebop() int { return len(*r) }

// EncodeBebop implements [wire.Record].
func (r *Raw) EncodeBebop(b []byte, e *wire.Encoder) ([]byte, error) {
	return e.AppendBytes(b, *r), nil
}

// DecodeBebop implements [wire.Record]. It makes r a view of b.
func (r *Raw) DecodeBebop(b []byte, _ *wire.Decoder) error {
	*r = b
	return nil
}
