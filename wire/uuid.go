package wire

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"fmt"
)

// UUID is a 128-bit identifier, its bytes in the order of its text. It converts
// to and from the UUID types of other packages that are [16]byte.
type UUID [16]byte

// NewUUID returns a random (version 4) UUID.
func NewUUID() UUID {
	var u UUID
	_, _ = rand.Read(u[:]) // never fails
	u[6] = u[6]&0x0f | 0x40
	u[8] = u[8]&0x3f | 0x80
	return u
}

// ParseUUID reads the form 550e8400-e29b-41d4-a716-446655440000, in any case.
func ParseUUID(s string) (UUID, error) {
	var u UUID
	if len(s) == 36 && s[8] == '-' && s[13] == '-' && s[18] == '-' && s[23] == '-' {
		digits := make([]byte, 0, 32)
		for _, group := range [...]string{s[:8], s[9:13], s[14:18], s[19:23], s[24:]} {
			digits = append(digits, group...)
		}
		if _, err := hex.Decode(u[:], digits); err == nil {
			return u, nil
		}
	}
	return UUID{}, fmt.Errorf("wire: %w: %.50q is not a UUID such as 550e8400-e29b-41d4-a716-446655440000", ErrInvalid, s)
}

// String returns the form that [ParseUUID] reads, in lower case.
func (u UUID) String() string {
	text := make([]byte, 0, 36)
	for _, group := range [...][]byte{u[:4], u[4:6], u[6:8], u[8:10]} {
		text = append(hex.AppendEncode(text, group), '-')
	}
	return string(hex.AppendEncode(text, u[10:]))
}

// Compare orders UUIDs by their bytes.
func (u UUID) Compare(v UUID) int { return bytes.Compare(u[:], v[:]) }

// MarshalText returns the form of [UUID.String].
func (u UUID) MarshalText() ([]byte, error) { return []byte(u.String()), nil }

// UnmarshalText reads the form of [ParseUUID].
func (u *UUID) UnmarshalText(text []byte) error {
	parsed, err := ParseUUID(string(text))
	if err == nil {
		*u = parsed
	}
	return err
}
