package redisstore_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testredis"
	"github.com/tensorbop/tensorbop/rpc/future"
	"github.com/tensorbop/tensorbop/wire"
)

// These tests pin version 1 of what Redis holds. Replicas of different releases
// share it, so what they expect must never change.

const (
	prefix = "{bebop-futures}:"
	abc    = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad" // the SHA-256 of "abc"

	pendingID   = "00112233-4455-6677-8899-aabbccddee01"
	keptID      = "00112233-4455-6677-8899-aabbccddee02"
	discardedID = "00112233-4455-6677-8899-aabbccddee03"
	key1        = "ffeeddcc-bbaa-9988-7766-554433221101"
	key2        = "ffeeddcc-bbaa-9988-7766-554433221102"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func uuid(text string) wire.UUID { return must(wire.ParseUUID(text)) }

func TestVersion1IsWritten(t *testing.T) {
	client, ctx := connect(t, testredis.Start(t)), t.Context()
	s, start := open(t, client), client.Time(ctx).Val()
	for id, key := range map[string]wire.Opt[wire.UUID]{pendingID: wire.Some(uuid(key1)), keptID: {}, discardedID: wire.Some(uuid(key2))} {
		must(s.Create(ctx, future.Entry{ID: uuid(id), Owner: "abc", Key: key, Lease: 2 * time.Hour, Abandoned: []byte("gone"), AbandonedAge: time.Second}))
	}
	must(s.Complete(ctx, future.Completion{ID: uuid(keptID), Owner: "abc", Result: []byte("result")}, future.Retention{Age: time.Hour}))
	must(s.Complete(ctx, future.Completion{ID: uuid(discardedID), Owner: "abc", Result: []byte("x"), Discard: true}, future.Retention{}))
	end := client.Time(ctx).Val()

	// since returns the moment that a member's score is so long after.
	since := func(set, id string, d time.Duration) int64 {
		at := int64(client.ZScore(ctx, prefix+set, id).Val()) - d.Microseconds()
		require.WithinRange(t, time.UnixMicro(at), start, end)
		return at
	}
	since("leases", pendingID, time.Hour)
	keptSlot := fmt.Sprintf("%s%017d+%s", abc, since("ended", keptID, time.Hour), keptID)
	discardedSlot := fmt.Sprintf("%s%017d-%s", abc, since("ended", discardedID, 100*365*24*time.Hour), discardedID)

	types := map[string]string{}
	for _, name := range client.Keys(ctx, "*").Val() {
		types[name] = client.Type(ctx, name).Val()
		require.EqualValues(t, -1, client.TTL(ctx, name).Val(), name)
	}
	require.Equal(t, map[string]string{
		prefix + "format": "string", prefix + "futures": "hash", prefix + "results": "hash", prefix + "keys": "hash",
		prefix + "leases": "zset", prefix + "ended": "zset", prefix + "owned": "zset", prefix + "usage": "hash",
	}, types)
	require.Equal(t, "1", client.Get(ctx, prefix+"format").Val())
	require.Equal(t, map[string]string{pendingID: "gone", keptID: "result"}, client.HGetAll(ctx, prefix+"results").Val())
	require.Equal(t, map[string]string{abc + key1: pendingID, abc + key2: discardedID}, client.HGetAll(ctx, prefix+"keys").Val())
	require.Equal(t, map[string]string{abc: "6", "all": "6"}, client.HGetAll(ctx, prefix+"usage").Val())
	require.Equal(t, []string{pendingID}, client.ZRange(ctx, prefix+"leases", 0, -1).Val())
	require.Equal(t, []string{keptID, discardedID}, client.ZRange(ctx, prefix+"ended", 0, -1).Val())
	require.Equal(t, []redis.Z{{Member: keptSlot}, {Member: discardedSlot}}, client.ZRangeWithScores(ctx, prefix+"owned", 0, -1).Val())

	require.EqualValues(t, 3, client.HLen(ctx, prefix+"futures").Val())
	for id, want := range map[string]string{
		pendingID:   `"key": "` + key1 + `", "lease": 7200000000, "age": 1000000`,
		keptID:      `"size": 6, "slot": "` + keptSlot + `"`,
		discardedID: `"key": "` + key2 + `", "size": 0, "slot": "` + discardedSlot + `"`,
	} {
		packed := client.HGet(ctx, prefix+"futures", id).Val()
		require.JSONEq(t, `{"owner": "`+abc+`", `+want+`}`, must(client.Eval(ctx, "return cjson.encode(cmsgpack.unpack(ARGV[1]))", nil, packed).Text()))
	}
}

// packed returns a MessagePack map of strings, small numbers and true.
func packed(pairs ...any) []byte {
	b := []byte{0x80 | byte(len(pairs)/2)}
	for _, v := range pairs {
		switch v := v.(type) {
		case string:
			b = append(append(b, 0xd9, byte(len(v))), v...)
		case int:
			b = append(b, byte(v))
		case bool:
			b = append(b, 0xc3)
		}
	}
	return b
}

func TestVersion1IsRead(t *testing.T) {
	client, ctx := connect(t, testredis.Start(t)), t.Context()
	const never = int64(9e15) // microseconds
	keptSlot, discardedSlot := abc+"01700000000000000+"+keptID, abc+"01700000000000001-"+discardedID
	for _, command := range [][]any{
		{"SET", prefix + "format", "1"},
		{"HSET", prefix + "futures", pendingID, packed("owner", abc, "key", key1, "lease", 100, "age", 0, "overdue", true)},
		{"HSET", prefix + "futures", keptID, packed("owner", abc, "size", 6, "slot", keptSlot)},
		{"HSET", prefix + "futures", discardedID, packed("owner", abc, "key", key2, "size", 0, "slot", discardedSlot)},
		{"HSET", prefix + "results", pendingID, "gone", keptID, "result"},
		{"HSET", prefix + "keys", abc + key1, pendingID, abc + key2, discardedID},
		{"HSET", prefix + "usage", abc, 6, "all", 6},
		{"ZADD", prefix + "leases", never, pendingID},
		{"ZADD", prefix + "ended", never, keptID, never, discardedID},
		{"ZADD", prefix + "owned", 0, keptSlot, 0, discardedSlot},
	} {
		require.NoError(t, client.Do(ctx, command...).Err())
	}
	s, ids := open(t, client), []wire.UUID{uuid(pendingID), uuid(keptID), uuid(discardedID)}
	require.Equal(t, []future.State{future.StatePending, future.StateEnded, future.StateUnknown}, must(s.States(ctx, "abc", ids)))
	require.Equal(t, ids[1:2], must(s.List(ctx, "abc")))
	require.Equal(t, "result", string(must(s.Result(ctx, "abc", ids[1]))))
	require.Equal(t, ids[2], must(s.Create(ctx, future.Entry{ID: wire.NewUUID(), Owner: "abc", Key: wire.Some(uuid(key2))})))

	require.NoError(t, client.Do(ctx, "ZADD", prefix+"leases", 0, pendingID).Err()) // the second half of its lease is over
	require.Equal(t, "gone", string(must(s.Result(ctx, "abc", ids[0]))))
	require.Equal(t, map[string]string{abc: "10", "all": "10"}, client.HGetAll(ctx, prefix+"usage").Val())
}

func TestVersion1IsPublished(t *testing.T) {
	client, ctx := connect(t, testredis.Start(t)), t.Context()
	s, channel := open(t, client), client.Subscribe(ctx, prefix+"ended@0")
	defer channel.Close()
	must(channel.Receive(ctx))
	for _, c := range []struct {
		future.Completion
		flags byte
		size  int // of the result that comes along
	}{
		{future.Completion{Result: make([]byte, 4096)}, 0, 4096},
		{future.Completion{Result: make([]byte, 4097), ReleaseKey: true}, 2, 0},
		{future.Completion{Result: make([]byte, 4097), Discard: true}, 1, 4097},
	} {
		c.ID, c.Owner = uuid(keptID), "abc"
		require.NoError(t, s.Notify(ctx, c.Completion))
		message := must(channel.ReceiveMessage(ctx)).Payload
		require.Equal(t, []byte{1, c.flags}, []byte(message[:2]))
		require.Equal(t, "\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\x02"+abc+string(make([]byte, c.size)), message[18:])
	}
}
