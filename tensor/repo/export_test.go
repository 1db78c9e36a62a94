package repo

import (
	"testing"
	"time"
)

// PollQuickly shortens the wait between polls of a bucket, until the test ends.
func PollQuickly(t *testing.T) {
	usual := bucketPollInterval
	bucketPollInterval = 20 * time.Millisecond
	t.Cleanup(func() { bucketPollInterval = usual })
}

// Kept returns how many patches the follower holds for others, and their size.
func (f *Follower) Kept() (patches int, size int64) {
	f.history.mu.Lock()
	defer f.history.mu.Unlock()
	for _, links := range f.history.links {
		for _, l := range links {
			patches, size = patches+1, size+l.size
		}
	}
	return patches, size
}
