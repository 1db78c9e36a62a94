package wire_test

import (
	"encoding/json"
	"maps"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/internal/sample"
)

func TestBFloat16(t *testing.T) {
	narrow := func(bits uint32) wire.BFloat16 { return wire.NewBFloat16(math.Float32frombits(bits)) }
	assert.True(t, math.IsNaN(float64(narrow(0x7F800001).Float32())))
	assert.Equal(t, "0.26953125", narrow(0x3E89CCD5).String())
	assert.EqualValues(t, 0x0040, narrow(0x00400000))

	random := rand.New(rand.NewPCG(1, 2))
	src, want := make([]float32, 1<<17), make([]uint16, 1<<17)
	for i := range src {
		low := [2]uint32{0x8000, random.Uint32() >> 16}[i&1] // every tie, and noise
		src[i] = math.Float32frombits(uint32(i/2)<<16 | low)
	}
	asm.F32ToBF16(want, src)
	for i, f := range src {
		if got := wire.NewBFloat16(f); uint16(got) != want[i] {
			t.Fatalf("%#x gives %#x, and the kernel %#x", math.Float32bits(f), uint16(got), want[i])
		}
	}
}

func TestInt128Text(t *testing.T) {
	for text, want := range map[string]wire.Int128{
		"0": {}, "-1": wire.NewInt128(-1), "18446744073709551616": {Hi: 1},
		"-170141183460469231731687303715884105728": {Hi: math.MinInt64},
		"170141183460469231731687303715884105727":  {Lo: math.MaxUint64, Hi: math.MaxInt64},
	} {
		var got wire.Int128
		require.NoError(t, got.UnmarshalText([]byte(text)))
		assert.Equal(t, want, got)
		assert.Equal(t, text, got.String())
	}
	var u wire.Uint128
	require.NoError(t, u.UnmarshalText([]byte("340282366920938463463374607431768211455")))
	assert.Equal(t, wire.Uint128{Lo: math.MaxUint64, Hi: math.MaxUint64}, u)
	for _, bad := range []string{"", "x", "-1", "340282366920938463463374607431768211456"} {
		assert.ErrorIs(t, u.UnmarshalText([]byte(bad)), wire.ErrInvalid)
	}
	assert.Error(t, new(wire.Int128).UnmarshalText([]byte("170141183460469231731687303715884105728")))
	assert.Equal(t, -1, wire.NewInt128(-1).Compare(wire.Int128{}))
	assert.Equal(t, 1, wire.Uint128{Hi: 1}.Compare(wire.Uint128{Lo: 2}))
}

func TestUUID(t *testing.T) {
	u, err := wire.ParseUUID("550E8400-e29b-41d4-a716-446655440000")
	require.NoError(t, err)
	assert.Equal(t, sample.ExampleID, u)
	assert.Equal(t, "550e8400-e29b-41d4-a716-446655440000", u.String())
	for _, bad := range []string{"", "550e8400e29b41d4a716446655440000", "550e8400-e29b-41d4-a716-44665544000g"} {
		assert.ErrorIs(t, u.UnmarshalText([]byte(bad)), wire.ErrInvalid)
	}
	assert.Regexp(t, `^.{14}4.{4}[89ab]`, wire.NewUUID().String())
	assert.NotEqual(t, wire.NewUUID(), wire.NewUUID())
}

func TestTimestamp(t *testing.T) {
	at := time.Date(1969, 12, 31, 23, 0, 0, 5, time.FixedZone("", -3600*9))
	assert.Equal(t, wire.Timestamp{Seconds: 8 * 3600, Nanos: 5, OffsetMillis: -32_400_000}, wire.NewTimestamp(at))
	assert.Equal(t, "1969-12-31T23:00:00.000000005-09:00", wire.NewTimestamp(at).String())
	assert.True(t, wire.NewTimestamp(time.Time{}).Time().IsZero())
	for offset, valid := range map[int32]bool{86_400_000: true, -86_400_000: true, 86_400_001: false, -86_400_001: false, math.MaxInt32: false} {
		assert.Equal(t, valid, wire.Timestamp{OffsetMillis: offset}.Valid(), offset)
	}
}

func TestDuration(t *testing.T) {
	for _, want := range []time.Duration{0, 1, -1, 1500 * time.Millisecond, -time.Hour, math.MaxInt64, math.MinInt64} {
		got, ok := wire.NewDuration(want).Duration()
		assert.True(t, ok && wire.NewDuration(want).Valid())
		assert.Equal(t, want, got)
	}
	for d, nearest := range map[wire.Duration]time.Duration{
		{Seconds: 9223372036, Nanos: 854775808}: math.MaxInt64, {Seconds: -9223372036, Nanos: -854775809}: math.MinInt64,
		{Seconds: math.MaxInt64}: math.MaxInt64, {Seconds: math.MinInt64}: math.MinInt64,
	} {
		got, ok := d.Duration()
		assert.False(t, ok)
		assert.Equal(t, nearest, got)
	}
	for _, d := range []wire.Duration{{Seconds: 1, Nanos: -1}, {Seconds: -1, Nanos: 1}, {Nanos: 1e9}, {Nanos: -1e9}, {Nanos: math.MinInt32}} {
		assert.False(t, d.Valid(), d)
	}
	assert.Equal(t, "-0.5s", wire.Duration{Nanos: -5e8}.String())
	assert.Equal(t, "60s", wire.NewDuration(time.Minute).String())
}

func TestTheLastOfARepeatedKeyWins(t *testing.T) {
	for _, n := range []int{4, 100} {
		var m wire.Map[int, int]
		for i := range n {
			m = append(m, wire.Entry[int, int]{Key: i % 2, Value: i})
		}
		want, seen := map[int]int{0: n - 2, 1: n - 1}, 0
		for range m.All() {
			seen++
		}
		assert.Equal(t, 2, seen)
		assert.Equal(t, want, maps.Collect(m.All()))
		assert.Equal(t, want, m.ToMap())
		got, ok := m.Get(1)
		assert.True(t, ok)
		assert.Equal(t, n-1, got)

		m.Set(0, -1)
		m.Set(5, 5)
		m.Delete(1)
		assert.Equal(t, map[int]int{0: -1, 5: 5}, m.ToMap())
	}
	assert.Nil(t, wire.MapOf[int, int](nil))
	assert.NotNil(t, wire.MapOf(map[int]int{}))
}

func TestEnumNames(t *testing.T) {
	assert.Equal(t, "LOW", sample.LevelLow.String())
	assert.Equal(t, "Level(-7)", sample.Level(-7).String())
	assert.Equal(t, "READ|RUN|8", (sample.AccessRead | sample.AccessRun | 8).String())
	type both struct {
		Levels []sample.Level
		Access []sample.Access
	}
	want := both{[]sample.Level{sample.LevelHigh, -7}, []sample.Access{0, 3, 129, 128}}
	text, err := json.Marshal(want)
	require.NoError(t, err)
	assert.JSONEq(t, `{"Levels": ["HIGH", "-7"], "Access": ["NONE", "READ|WRITE", "READ|128", "128"]}`, string(text))
	var got both
	require.NoError(t, json.Unmarshal(text, &got))
	assert.Equal(t, want, got)
	for _, bad := range []string{"", "low", "32768", "-32769", "LOW|HIGH"} {
		assert.ErrorIs(t, new(sample.Level).UnmarshalText([]byte(bad)), wire.ErrInvalid, bad)
	}
	assert.Error(t, new(sample.Access).UnmarshalText([]byte("-1")))
}

func TestConstants(t *testing.T) {
	assert.Equal(t,
		[]any{int8(-128), uint64(math.MaxUint64), float32(0.1), math.Inf(-1), wire.NewBFloat16(0.5), "grüß\x00",
			wire.Timestamp{Seconds: 11 * 3600, OffsetMillis: 3_600_000}, wire.Duration{Seconds: 1, Nanos: 5e8}, []byte("\x89PNG")},
		[]any{sample.Lowest, sample.Highest, sample.Tenth, sample.BelowAll, sample.Half, sample.Greeting,
			sample.Noon, sample.Timeout, sample.Magic})
}

func FuzzText(f *testing.F) {
	for _, seed := range []string{"550e8400-e29b-41d4-a716-446655440000", "-18446744073709551617", "READ|8"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		type value interface {
			MarshalText() ([]byte, error)
			UnmarshalText([]byte) error
		}
		for _, pair := range [][2]value{
			{new(wire.UUID), new(wire.UUID)}, {new(wire.Int128), new(wire.Int128)}, {new(wire.Uint128), new(wire.Uint128)},
			{new(sample.Access), new(sample.Access)}, {new(sample.Level), new(sample.Level)},
		} {
			if pair[0].UnmarshalText([]byte(text)) == nil {
				again, err := pair[0].MarshalText()
				require.NoError(t, err)
				require.NoError(t, pair[1].UnmarshalText(again))
				require.Equal(t, pair[0], pair[1])
			}
		}
	})
}
