package route

import (
	"sync/atomic"
	"time"
)

const (
	// minHedgeDelay keeps the scheduler's jitter from doubling the load.
	minHedgeDelay = 2 * time.Millisecond
	// firstHedgeDelay applies until a call has been timed.
	firstHedgeDelay = 100 * time.Millisecond
	// timePerKey lengthens the delay for a large batch.
	timePerKey = time.Microsecond
)

// latency estimates how long a healthy server takes, as TCP does for its retransmission
// timer. Concurrent samples may overwrite each other, which only drops some.
type latency struct{ mean, deviation atomic.Int64 }

func (l *latency) observe(d time.Duration) {
	mean, deviation := l.mean.Load(), l.deviation.Load()
	if mean == 0 {
		l.mean.Store(max(int64(d), 1))
		l.deviation.Store(int64(d / 2))
		return
	}
	difference := int64(d) - mean
	l.mean.Store(max(mean+difference/8, 1))
	l.deviation.Store(deviation + (max(difference, -difference)-deviation)/4)
}

// hedgeDelay returns how long to wait for a batch before asking another replica.
func (l *latency) hedgeDelay(keys int) time.Duration {
	delay := firstHedgeDelay
	if mean := l.mean.Load(); mean > 0 {
		delay = max(time.Duration(mean+4*l.deviation.Load()), minHedgeDelay)
	}
	return delay + time.Duration(keys)*timePerKey
}
