package codecs

import (
	"github.com/bytedance/sonic"
	"github.com/bytedance/sonic/encoder"
	"github.com/tinylib/msgp/msgp"
	"google.golang.org/protobuf/proto"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/pb"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/wire"
)

type protoRecord interface {
	proto.Message
	SizeVT() int
	MarshalToSizedBufferVT([]byte) (int, error)
	UnmarshalVTUnsafe([]byte) error
	ResetVT()
}

type plainRecord interface {
	msgp.Marshaler
	msgp.Unmarshaler
}

func sameProto(got, want proto.Message) func([]byte) error {
	return func([]byte) error { return same(proto.Equal(got, want), true) }
}

func protobuf(r wire.Record) codec {
	want, got := mirror(twinsOf(r).pb, r), twinsOf(r).pb
	return codec{
		name: "protobuf",
		encode: func(buffer []byte, n int) (b []byte, err error) {
			for ; n > 0 && err == nil; n-- {
				b, err = proto.MarshalOptions{}.MarshalAppend(buffer[:0], want)
			}
			return b, err
		},
		decode: func(data []byte, n int) (err error) {
			for ; n > 0 && err == nil; n-- {
				err = proto.Unmarshal(data, got)
			}
			return err
		},
		verify: sameProto(got, want),
	}
}

// vtprotobuf decodes to views, and keeps the memory of nested records.
func vtprotobuf(r wire.Record) codec {
	want, got := mirror(twinsOf(r).pb, r), twinsOf(r).pb
	reset := quickReset(got)
	return codec{
		name: "vtprotobuf",
		encode: func(buffer []byte, n int) (b []byte, err error) {
			for ; n > 0 && err == nil; n-- {
				b = buffer[:want.SizeVT()]
				_, err = want.MarshalToSizedBufferVT(b)
			}
			return b, err
		},
		decode: func(data []byte, n int) (err error) {
			for ; n > 0 && err == nil; n-- {
				reset()
				err = got.UnmarshalVTUnsafe(data)
			}
			return err
		},
		verify: sameProto(got, want),
	}
}

// quickReset returns ResetVT, or for a record without nested ones something faster.
func quickReset(m protoRecord) func() {
	switch m := m.(type) {
	case *pb.Person:
		return func() { *m = pb.Person{} }
	case *pb.Event:
		return func() { *m = pb.Event{} }
	case *pb.EmbeddingBF16:
		return func() { *m = pb.EmbeddingBF16{} }
	case *pb.Order:
		return func() { *m = pb.Order{ItemIds: m.ItemIds[:0], Quantities: m.Quantities[:0]} }
	case *pb.TensorShard:
		return func() { *m = pb.TensorShard{Shape: m.Shape[:0]} }
	}
	return m.ResetVT
}

func messagePack(r wire.Record) codec {
	want, got := mirror(twinsOf(r).plain, r), twinsOf(r).plain
	return codec{
		name: "msgp",
		encode: func(buffer []byte, n int) (b []byte, err error) {
			for ; n > 0 && err == nil; n-- {
				b, err = want.MarshalMsg(buffer[:0])
			}
			return b, err
		},
		decode: func(data []byte, n int) (err error) {
			for ; n > 0 && err == nil; n-- {
				_, err = got.UnmarshalMsg(data)
			}
			return err
		},
		verify: func([]byte) error { return same(got, want) },
	}
}

// sonicJSON decodes strings to views. Vectors are base64, far cheaper than numbers.
func sonicJSON(r wire.Record) codec {
	want, got := mirror(twinsOf(r).plain, r), twinsOf(r).plain
	out := new([]byte)
	return codec{
		name: "sonic-json",
		encode: func(buffer []byte, n int) (_ []byte, err error) {
			for ; n > 0 && err == nil; n-- {
				*out = buffer[:0]
				err = encoder.EncodeInto(out, want, encoder.NoValidateJSONMarshaler)
			}
			return *out, err
		},
		decode: func(data []byte, n int) (err error) {
			for ; n > 0 && err == nil; n-- {
				err = sonic.ConfigFastest.UnmarshalFromString(cast.String(data), got)
			}
			return err
		},
		verify: func([]byte) error { return same(got, want) },
	}
}
