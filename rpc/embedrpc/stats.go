package embedrpc

import (
	"maps"
	"math/bits"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
)

// Stats are the state of a [Service], and its totals since it was made.
type Stats struct {
	// Queued is the number of texts that wait for the model.
	Queued int
	// Running is the number of batches that the model is working on.
	Running int
	// Requests counts the requests that have ended, over RPC and HTTP, by their status.
	Requests map[rpc.Code]int64
	// Batches counts the calls of the model function, and Texts the texts in them.
	Batches, Texts int64
	// BatchSizes[i] counts the batches of at most 2^i texts, up to 2,048.
	BatchSizes []int64
	// ModelTime is the time spent in the model function.
	ModelTime time.Duration
}

type counters struct {
	requests       map[rpc.Code]int64
	batches, texts int64
	sizes          [12]int64
	modelTime      time.Duration
}

func (c *counters) addBatch(texts int, took time.Duration) {
	c.batches++
	c.texts += int64(texts)
	c.modelTime += took
	for i := bits.Len(uint(texts - 1)); i < len(c.sizes); i++ {
		c.sizes[i]++
	}
}

// record counts a request that has ended so.
func (s *Service) record(err error) {
	code := rpc.CodeOf(err)
	s.queue.mu.Lock()
	defer s.queue.mu.Unlock()
	s.queue.stats.requests[code]++
}

// Stats returns a snapshot. Package rpc/metrics reports it to Prometheus.
func (s *Service) Stats() Stats {
	q := &s.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	c := q.stats
	return Stats{
		Queued: q.texts, Running: q.running, Requests: maps.Clone(c.requests),
		Batches: c.batches, Texts: c.texts, BatchSizes: c.sizes[:], ModelTime: c.modelTime,
	}
}
