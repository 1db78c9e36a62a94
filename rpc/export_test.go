package rpc

import "time"

// The reader is to run calls in these tests also on a busy machine, and under the race detector.
func init() { quickTime = 200 * time.Microsecond }
