package model

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/wire"
)

var (
	timestampForm = regexp.MustCompile(`^(\d{4})-(\d\d)-(\d\d)[Tt ](\d\d):(\d\d):(\d\d)(?:\.(\d{1,9}))?` +
		`(?:[Zz]|([-+])(\d\d)(?::?([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,3}))?)?)?)$`)
	durationPart = regexp.MustCompile(`^(\d{1,30}(?:\.\d{1,30})?)(ns|us|µs|ms|s|m|h)`)
	units        = map[string]time.Duration{
		"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond,
		"s": time.Second, "m": time.Minute, "h": time.Hour,
	}
)

// ParseTimestamp reads ISO 8601, with a zone offset of up to millisecond precision.
func ParseTimestamp(s string) (wire.Timestamp, error) {
	m := timestampForm.FindStringSubmatch(s)
	if m == nil {
		return wire.Timestamp{}, fmt.Errorf(`%.64q is not a timestamp such as "2024-01-15T10:30:00Z" or "2024-01-15T10:30:00.5+09:00"`, s)
	}
	m[7], m[12] = (m[7] + "000000000")[:9], (m[12] + "000")[:3]
	var n [13]int
	for i := range n {
		n[i], _ = strconv.Atoi(m[i]) // what is absent counts as 0
	}
	local := time.Date(n[1], time.Month(n[2]), n[3], n[4], n[5], n[6], n[7], time.UTC)
	if local.Format(time.DateTime) != s[:10]+" "+s[11:19] {
		return wire.Timestamp{}, fmt.Errorf("the date or time %q does not exist", s[:19])
	}
	offset := ((n[9]*60+n[10])*60+n[11])*1000 + n[12]
	if m[8] == "-" {
		offset = -offset
	}
	utc := local.Add(-time.Duration(offset) * time.Millisecond)
	t := wire.Timestamp{Seconds: utc.Unix(), Nanos: int32(utc.Nanosecond()), OffsetMillis: int32(offset)}
	if !t.Valid() {
		return wire.Timestamp{}, fmt.Errorf("the zone offset of %q is more than a day", s)
	}
	return t, nil
}

// FormatTimestamp writes what ParseTimestamp reads, or "" for a year outside 0 to 9999.
func FormatTimestamp(t wire.Timestamp) string {
	if t.Seconds < -1<<40 || t.Seconds > 1<<40 {
		return ""
	}
	local := time.Unix(t.Seconds, int64(t.Nanos)).UTC().Add(time.Duration(t.OffsetMillis) * time.Millisecond)
	if local.Year() < 0 || local.Year() > 9999 {
		return ""
	}
	text := local.Format("2006-01-02T15:04:05.999999999")
	ms, sign := t.OffsetMillis, '+'
	switch {
	case ms == 0:
		return text + "Z"
	case ms < 0:
		ms, sign = -ms, '-'
	}
	text += fmt.Sprintf("%c%02d:%02d", sign, ms/3_600_000, ms/60_000%60)
	if ms%60_000 != 0 {
		text += strings.TrimSuffix(fmt.Sprintf(":%02d.%03d", ms/1000%60, ms%1000), ".000")
	}
	return text
}

// ParseDuration reads a sum such as "1h30m" or "-1.5s", exactly and over the whole range of a Duration.
func ParseDuration(s string) (wire.Duration, error) {
	rest, negative := strings.CutPrefix(s, "-")
	total := new(big.Rat)
	for more := true; more; more = rest != "" {
		m := durationPart.FindStringSubmatch(rest)
		if m == nil {
			return wire.Duration{}, fmt.Errorf(`%.64q is not a duration such as "1h30m" or "1.5s"; the units are h, m, s, ms, us and ns`, s)
		}
		part, _ := new(big.Rat).SetString(m[1])
		total.Add(total, part.Mul(part, big.NewRat(int64(units[m[2]]), 1)))
		rest = rest[len(m[0]):]
	}
	if negative {
		total.Neg(total)
	}
	seconds, nanos := new(big.Int).QuoRem(total.Num(), big.NewInt(1e9), new(big.Int))
	switch {
	case !total.IsInt():
		return wire.Duration{}, fmt.Errorf("the duration %.64q is finer than a nanosecond", s)
	case !seconds.IsInt64():
		return wire.Duration{}, fmt.Errorf("the duration %.64q does not fit 64 bits of seconds", s)
	}
	return wire.Duration{Seconds: seconds.Int64(), Nanos: int32(nanos.Int64())}, nil
}
