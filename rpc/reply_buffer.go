package rpc

// The sizes of reply that get a buffer in advance. A smaller one is cheap to allocate,
// and for a larger one a wrong guess costs too much.
const (
	minPreparedReply = 1 << 10
	maxPreparedReply = 256 << 10
)

// A replyBuffer lets a lone caller allocate its reply's buffer while it waits for the
// server, so that clearing the memory and its page faults add nothing to the latency.
// It guesses that a reply is as large as the last two on its connection.
type replyBuffer struct {
	size   int  // of the last reply
	steady bool // the last two replies had about the same size
	spare  []byte
}

// prepare comes between a request and its reply.
func (r *replyBuffer) prepare() {
	if !r.steady || r.spare != nil || r.size < minPreparedReply || r.size > maxPreparedReply {
		return
	}
	const pageSize = 4 << 10
	r.spare, _ = allocate(nil, r.size+r.size/32)
	for i := 0; i < len(r.spare); i += pageSize { // memory fresh from the system is not mapped yet
		r.spare[i] = 0
	}
	r.spare[len(r.spare)-1] = 0
}

// take returns a buffer of this size that is the caller's to keep, or nil.
func (r *replyBuffer) take(size int) []byte {
	if r == nil {
		return nil
	}
	b := r.spare
	r.size, r.steady, r.spare = size, max(size-r.size, r.size-size) <= r.size/32, nil
	if b == nil || !r.steady || size > len(b) {
		return nil
	}
	return b[:size:size]
}
