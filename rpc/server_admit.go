package rpc

import (
	"context"
	"fmt"
)

// maxSmallRequest limits the request of a caller who has proved nothing.
const maxSmallRequest = 1 << 10

// A HeaderCheck decides whether a call may go on, before the server reads any of
// its request. The call's method, metadata and peer are known, and the check may
// set its identity. An error becomes the call's status.
type HeaderCheck func(ctx context.Context, call *Call) error

// WithHeaderChecks adds checks that run in order before a request is read, and so
// before the interceptors. Authenticate here: a caller who is refused then cannot
// make the server hold a large message. The checks see the calls within batches
// and futures too. While a check runs on a multiplexed connection, a request of
// over 32 KiB holds up the frames behind it.
func WithHeaderChecks(checks ...HeaderCheck) ServerOption {
	return serverOption(func(c *serverConfig) { c.checks = append(c.checks, checks...) })
}

// AsProbe makes a method one that anybody may call, as a health check must be.
// Its calls skip the header checks and [RequireToken], are not held to
// [WithMaxCalls], and are never logged; other interceptors and the hooks see them.
// Its request may have at most 1 KiB. Register panics if its requests stream.
func AsProbe() HandlerOption {
	return func(h *handler) {
		if h.method.Type.streamsRequests() {
			panic(fmt.Sprintf("rpc: %s cannot be a probe: it is a %s method", h.method, h.method.Type))
		}
		h.probe = true
	}
}

var errProbeTooLarge = newError(ResourceExhausted, "the request of a probe is over the fixed limit of %d bytes", maxSmallRequest)

func (c *Call) isProbe() bool { return c.handler != nil && c.handler.probe }

// findTokenChecks makes each RequireToken among the interceptors take effect at
// the header. The first interceptor simply becomes a header check. A later one
// keeps its place, since those before it expect to see the calls that it refuses.
func (c *serverConfig) findTokenChecks() {
	if len(c.interceptors) > 0 {
		if check := tokenCheckOf(c.interceptors[0]); check != nil {
			c.checks, c.interceptors = append(c.checks, check), c.interceptors[1:]
		}
	}
	for _, interceptor := range c.interceptors {
		if check := tokenCheckOf(interceptor); check != nil {
			c.laterChecks = append(c.laterChecks, check)
		}
	}
}

// checksHeaders reports whether the server may refuse a caller at the header.
func (c *serverConfig) checksHeaders() bool { return len(c.checks)+len(c.laterChecks) > 0 }

// admit runs the header checks. A call that goes on although its caller has proved
// nothing is held to maxSmallRequest.
func (c *Call) admit() *Error {
	config := &c.server.config
	switch {
	case c.handler.probe:
		c.tooLarge = errProbeTooLarge
	case !config.checksHeaders():
		return nil
	default:
		for _, check := range config.checks {
			if err := check(c.context(), c); err != nil {
				return statusOf(err)
			}
		}
		for _, check := range config.laterChecks {
			if err := check(c.context(), c); err != nil {
				c.tooLarge = statusOf(err)
			}
		}
	}
	if c.tooLarge != nil {
		c.in.config = &c.server.smallConfig
	}
	if c.carrier != nil {
		c.carrier.admitted(c.tooLarge != nil)
	}
	return nil
}
