package frozen2_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/internal/frozen2"
)

func TestTheCodeIsAsItWasGenerated(t *testing.T) {
	code, err := os.ReadFile("frozen2.bop.go")
	require.NoError(t, err)
	sum := sha256.Sum256(bytes.ReplaceAll(code, []byte("\r\n"), []byte("\n")))
	require.Equal(t, "94c855ab64d9856a29ab44f2d30b07c2845dad94dd231757e31d0c1606186d9f", hex.EncodeToString(sum[:]),
		"users' files do not change with a release: restore this one, and keep what it calls")
}

func TestViews(t *testing.T) {
	for data, want := range map[string]frozen2.Views{
		"\x01\x00\x00\x00a\x00\x01\x00\x00\x00\x07\x00\x01\x00\x00\x00\x00\x00\x80\x3f": {Name: "a", Inner: []uint16{7}, Last: []float32{1}},
		string(make([]byte, 13)): {Inner: []uint16{}, Last: []float32{}},
	} {
		var got frozen2.Views
		require.NoError(t, wire.Unmarshal([]byte(data), &got))
		require.Equal(t, want, got)
		require.ErrorIs(t, wire.Unmarshal([]byte(data+"\x00"), &got), wire.ErrInvalid)
		for n := range len(data) {
			require.ErrorIs(t, wire.Unmarshal([]byte(data[:n]), &got), wire.ErrTruncated, n)
		}
	}
}

func TestEachOptionIsHonouredAlone(t *testing.T) {
	const text = "\x01\x00\x00\x00\xff\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	data, got := []byte(text), new(frozen2.Views)
	require.ErrorIs(t, (&wire.Decoder{CheckUTF8: true}).Decode(data, got), wire.ErrInvalid)
	require.ErrorIs(t, (&wire.Decoder{MaxSize: 1}).Decode(data, got), wire.ErrLimit)
	require.NoError(t, (&wire.Decoder{CopyStrings: true}).Decode(data, got))
	clear(data)
	require.Equal(t, "\xff", got.Name)
}

func TestMessages(t *testing.T) {
	a := arena.New()
	defer a.Close()
	data := []byte("\x10\x00\x00\x00\x02\x02\x00\x00\x00\x01\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00")
	var got frozen2.Note
	for _, d := range []*wire.Decoder{nil, {Arena: a}, {Arena: a}, {MaxDepth: 2}} {
		require.NoError(t, d.Decode(data, &got))
		require.Equal(t, frozen2.Note{Replies: make([]frozen2.Note, 2)}, got)
	}
	for _, d := range []wire.Decoder{{MaxMemory: 1}, {MaxCount: 1}, {MaxDepth: 1}} {
		require.ErrorIs(t, d.Decode(data, &got), wire.ErrLimit, "%+v", d)
	}
	require.ErrorContains(t, wire.Unmarshal([]byte("\x02\x00\x00\x00\x00\x10"), &got), "alpha.4 or later")
}
