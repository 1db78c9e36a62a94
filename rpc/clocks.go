package rpc

import (
	"fmt"
	"time"
)

// A deadline is an absolute time, so client and server need clocks that agree. One
// that is off by more than clockTolerance is not explained by a call's travel time.
const clockTolerance = time.Second

// arrivedLate returns the status of a call whose deadline had passed when it came.
func arrivedLate(deadline time.Time) *Error {
	late := time.Since(deadline)
	if late <= clockTolerance {
		return errDeadline
	}
	status := newError(DeadlineExceeded, "%s, %v before the call arrived: the clocks of client and server probably differ",
		errDeadline.Detail, late.Round(time.Second))
	status.Reasons = []Reason{reasonArrivedLate}
	return status
}

// markExpired gives a status the reason that tells the call's own deadline from a
// shorter one that its handler set.
func (c *Call) markExpired(status *Error) *Error {
	if status == nil || status.Code != DeadlineExceeded || len(status.Reasons) > 0 || !c.expired() {
		return status
	}
	marked := *status
	marked.Reasons = []Reason{reasonDeadline}
	return &marked
}

// blameClocks returns a server's status, with the likely cause added if the server
// found the deadline passed while it is still well ahead by this machine's clock.
func blameClocks(status *Error, deadline time.Time) *Error {
	if !status.remote || deadline.IsZero() || !status.hasReason(reasonDeadline) {
		return status
	}
	if left := time.Until(deadline); left > clockTolerance {
		explained := *status
		explained.Detail += fmt.Sprintf(", but the call has %v left by the client's clock: the clocks of client and server probably differ",
			left.Round(time.Second))
		return &explained
	}
	return status
}
