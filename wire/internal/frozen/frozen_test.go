package frozen_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/builtin"
	"github.com/tensorbop/tensorbop/wire/codec"
	"github.com/tensorbop/tensorbop/wire/descriptor"
	"github.com/tensorbop/tensorbop/wire/internal/frozen"
)

func TestTheCodeIsAsItWasGenerated(t *testing.T) {
	code, err := os.ReadFile("frozen.bop.go")
	require.NoError(t, err)
	sum := sha256.Sum256(bytes.ReplaceAll(code, []byte("\r\n"), []byte("\n")))
	require.Equal(t, "f5206769b2659a913f27034a14d52378a99d25f5139f9141ab6e2b74009d76f0", hex.EncodeToString(sum[:]),
		"users' files do not change with a release: restore this one, and keep what it calls")
}

const encoded = `
0103fefffffffffffffffdffffffffffffffffffffffffffffff040000000000000000000000000000000038000000000000f43f550e8400
e29b41d4a716446655440000b09a0000000000000000000080ee360001000000000000000065cd1d02000000c3a900020000000100010000
000000803f0000004010000000000001000000803f010001000000803f020001000000803f030001000000803f040001000000803f050001
000000803f060001000000803f070001000000803f080001000000803f090001000000803f0a0001000000803f0b0001000000803f0c0001
000000803f0d0001000000803f0e0001000000803f0f0001000000803f02000000010000000700000005000000736576656e000300000009
00000001000040400000804031000000022c00000001020000006869000319000000747970652e6265626f702e73682f6265626f702e456d
70747900000000000003000000090102`

func record(t *testing.T) *frozen.Record {
	id, err := wire.ParseUUID("550e8400-e29b-41d4-a716-446655440000")
	require.NoError(t, err)
	extra, err := builtin.Pack(&builtin.Empty{})
	require.NoError(t, err)
	r := &frozen.Record{
		Flag: true, Access: frozen.AccessRead | frozen.AccessWrite, Count: -2, Signed: wire.NewInt128(-3), Unsigned: wire.Uint128{Lo: 4},
		Half: wire.NewFloat16(0.5), Real: 1.25, ID: id, When: wire.Timestamp{Seconds: 11 * 3600, OffsetMillis: 3600_000}, Span: frozen.Wait,
		Name: "é", Bools: []bool{true, false}, Pairs: []frozen.Pair{{X: 1, Y: 2}}, Empties: make([]builtin.Empty, 2),
		Index: wire.MapOf(map[uint32]string{7: "seven"}),
		Shapes: []frozen.Shape{
			{Branch: &frozen.ShapeDot{Pair: frozen.Pair{X: 3, Y: 4}}},
			{Branch: &frozen.ShapeNote{Text: wire.Some("hi"), Extra: extra}},
			{Branch: &frozen.ShapeUnknown{Discriminator: 9, Data: []byte{1, 2}}},
		},
	}
	for id := range uint16(16) {
		r.Rows = append(r.Rows, frozen.Row{ID: id, Vector: []wire.BFloat16{wire.NewBFloat16(1)}})
	}
	return r
}

func encoding(t *testing.T) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(encoded, "\n", ""))
	require.NoError(t, err)
	return data
}

func TestEncoding(t *testing.T) {
	r, want := record(t), encoding(t)
	data, err := r.MarshalBinary()
	require.NoError(t, err)
	require.Equal(t, want, data)
	data, err = r.AppendBinary(nil)
	require.NoError(t, err)
	require.Equal(t, want, data)

	e := wire.Encoder{MinBorrow: 1}
	data, err = e.Append(nil, r)
	require.NoError(t, err)
	require.Equal(t, want, bytes.Join(e.Buffers(nil, data), nil))

	_, err = wire.Marshal(&frozen.Shape{})
	require.ErrorIs(t, err, wire.ErrInvalid)
}

func TestDecoding(t *testing.T) {
	a := arena.New()
	defer a.Close()
	// The second use of the arena finds it warm.
	for _, d := range []*wire.Decoder{nil, {Arena: a}, {Arena: a}, {Arena: a, Align: 64, CopyStrings: true, CheckUTF8: true}} {
		data, got := encoding(t), new(frozen.Record)
		require.NoError(t, d.Decode(data, got))
		require.Equal(t, record(t), got)
		if m, ok := got.RowsMatrix(data); codec.Native && d == nil {
			require.True(t, ok)
			require.Equal(t, got.Rows[15].Vector, m.Row(15))
		}
		clone := got.Clone()
		clear(data)
		a.Reset()
		require.Equal(t, record(t), clone)
	}
	data := encoding(t)
	for n := range data {
		require.ErrorIs(t, wire.Unmarshal(data[:n], new(frozen.Record)), wire.ErrTruncated, n)
	}
	for _, d := range []wire.Decoder{{MaxSize: 1}, {MaxMemory: 1}, {MaxCount: 1}, {MaxEmptyCount: 1}, {MaxDepth: 1}} {
		require.ErrorIs(t, d.Decode(data, new(frozen.Record)), wire.ErrLimit, "%+v", d)
	}
}

func TestEnumsAndDescriptors(t *testing.T) {
	var access frozen.Access
	require.NoError(t, access.UnmarshalText([]byte("WRITE|READ")))
	require.Equal(t, "READ|WRITE", fmt.Sprint(access))

	def, _, err := descriptor.Of((*frozen.Row)(nil))
	require.NoError(t, err)
	require.Equal(t, "vector", def.StructDef.Fields[1].Name.Value)
}

type server struct{ frozen.UnimplementedEchoServer }

func (server) Once(_ context.Context, req *frozen.Row) (*frozen.Row, error) { return req, nil }

func (server) Split(_ context.Context, req *frozen.Record, stream *rpc.ServerStream[frozen.Row]) error {
	for i := range req.Rows {
		if err := stream.Send(&req.Rows[i]); err != nil {
			return err
		}
	}
	return nil
}

func (server) Last(_ context.Context, stream *rpc.ClientStream[frozen.Row]) (last *frozen.Row, _ error) {
	for row, err := range stream.All() {
		if err != nil {
			return nil, err
		}
		last = row.Clone()
	}
	return last, nil
}

func (server) Each(_ context.Context, stream *rpc.DuplexStream[frozen.Row, frozen.Row]) error {
	row, err := stream.Receive()
	if err != nil {
		return err
	}
	return stream.Send(row)
}

func dial(t *testing.T) *frozen.EchoClient {
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	require.NoError(t, err)
	s := rpc.NewServer()
	frozen.RegisterEchoServer(s, server{})
	go func() { _ = s.Serve(listener) }()
	t.Cleanup(func() { _ = s.Shutdown(t.Context()) })
	conn, err := rpc.Dial(listener.URL())
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return frozen.NewEchoClient(conn)
}

func TestService(t *testing.T) {
	client, ctx, r := dial(t), t.Context(), record(t)
	row, err := client.Once(ctx, &r.Rows[3])
	require.NoError(t, err)
	require.Equal(t, &r.Rows[3], row)

	_, err = client.Missing(ctx, &builtin.Empty{})
	require.Equal(t, rpc.Unimplemented, rpc.CodeOf(err))

	split, err := client.Split(ctx, r)
	require.NoError(t, err)
	last, err := client.Last(ctx)
	require.NoError(t, err)
	for row, err := range split.All() {
		require.NoError(t, err)
		require.NoError(t, last.Send(row))
	}
	row, err = last.CloseAndReceive()
	require.NoError(t, err)
	require.Equal(t, &r.Rows[15], row)

	each, err := client.Each(ctx)
	require.NoError(t, err)
	defer each.Close()
	require.NoError(t, each.Send(row))
	row, err = each.Receive()
	require.NoError(t, err)
	require.Equal(t, &r.Rows[15], row)
}

// The frozen code does not test a message's last byte, but where it calls the runtime about a message, the runtime does.
func TestALaterBebopsMessageIsNamedAsSuch(t *testing.T) {
	for _, data := range []string{"\x04\x00\x00\x00\x07\x01\x03\x10", "\x07\x00\x00\x00\x01\xff\x00\x00\x00\x03\x10"} {
		require.ErrorContains(t, wire.Unmarshal([]byte(data), new(frozen.ShapeNote)), "alpha.4 or later", "%q", data)
	}
}
