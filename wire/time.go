package wire

import (
	"fmt"
	"math"
	"strings"
	"time"
)

const (
	nanosPerSecond = 1_000_000_000
	millisPerDay   = 86_400_000
)

// Timestamp is an instant, and the zone of its writer. The zero Timestamp is
// the Unix epoch. One that is not [Timestamp.Valid] neither encodes nor decodes.
type Timestamp struct {
	// Seconds counts from the Unix epoch, in UTC whatever the offset.
	Seconds int64
	// Nanos is from 0 to 999,999,999.
	Nanos int32
	// OffsetMillis is how far the writer's zone is east of UTC, at most a day
	// either way.
	OffsetMillis int32
}

// NewTimestamp returns the instant and the zone offset of t.
func NewTimestamp(t time.Time) Timestamp {
	_, offset := t.Zone()
	if offset < -millisPerDay/1000 || offset > millisPerDay/1000 {
		offset = 0
	}
	return Timestamp{t.Unix(), int32(t.Nanosecond()), int32(offset * 1000)}
}

// Time returns the instant in the writer's zone, its offset cut to seconds.
func (t Timestamp) Time() time.Time {
	instant := time.Unix(t.Seconds, int64(t.Nanos))
	if t.OffsetMillis == 0 {
		return instant.UTC()
	}
	return instant.In(time.FixedZone("", int(t.OffsetMillis/1000)))
}

// Valid reports whether Nanos and OffsetMillis are within their ranges.
func (t Timestamp) Valid() bool {
	return uint32(t.Nanos) < nanosPerSecond && uint32(t.OffsetMillis+millisPerDay) <= 2*millisPerDay
}

// String returns t in the form of RFC 3339.
func (t Timestamp) String() string { return t.Time().Format(time.RFC3339Nano) }

// Duration is a span of time, with a wider range than [time.Duration]. One that
// is not [Duration.Valid] neither encodes nor decodes.
type Duration struct {
	Seconds int64
	// Nanos is less than a second, and never of the opposite sign to Seconds.
	Nanos int32
}

// NewDuration returns d as a Duration.
func NewDuration(d time.Duration) Duration {
	return Duration{int64(d / time.Second), int32(d % time.Second)}
}

// Duration returns d as a [time.Duration]. Beyond that type's range of about
// 292 years it returns the nearest value and false.
func (d Duration) Duration() (time.Duration, bool) {
	const most = math.MaxInt64 / nanosPerSecond
	sum := time.Duration(d.Seconds)*time.Second + time.Duration(d.Nanos)
	switch {
	case d.Seconds > most || d.Seconds > 2 && sum < 0:
		return math.MaxInt64, false
	case d.Seconds < -most || d.Seconds < -2 && sum > 0:
		return math.MinInt64, false
	}
	return sum, true
}

// Valid reports whether Nanos is less than a second and agrees with Seconds in
// sign.
func (d Duration) Valid() bool {
	return d.Seconds >= 0 && uint32(d.Nanos) < nanosPerSecond || d.Seconds <= 0 && uint32(-d.Nanos) < nanosPerSecond
}

// String returns d in seconds, such as "-1.5s".
func (d Duration) String() string {
	sign, seconds, nanos := "", uint64(d.Seconds), int64(d.Nanos)
	if d.Seconds < 0 || d.Nanos < 0 {
		sign, seconds, nanos = "-", -seconds, -nanos
	}
	fraction := strings.TrimRight(fmt.Sprintf(".%09d", nanos), ".0")
	return fmt.Sprintf("%s%d%ss", sign, seconds, fraction)
}
