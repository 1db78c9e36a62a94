package redisstore

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzParseNotification(f *testing.F) {
	f.Add([]byte{formatVersion})
	f.Add(append([]byte{formatVersion, flagDiscard}, make([]byte, atResult)...))
	f.Fuzz(func(t *testing.T, b []byte) {
		if c, _, ok := parseNotification(b); ok {
			require.Len(t, b, atResult+len(c.Result))
			require.True(t, c.Result == nil || len(c.Result) > 0, "a result is never empty")
		}
	})
}
