package dynamic

import (
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/codec"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// scalar reads values of a fixed size, from input that has been checked to hold them.
type scalar struct {
	one  func(in codec.Input, at int) any
	many func(in codec.Input, at, n int) any // a typed slice; nil if values need a check
}

func checked[T any](read func(codec.Input, int) T) scalar {
	return scalar{one: func(in codec.Input, at int) any { return read(in, at) }}
}

func plain[T any](size int, read func(codec.Input, int) T) scalar {
	s := checked(read)
	s.many = func(in codec.Input, at, n int) any {
		list := make([]T, n)
		for i := range list {
			list[i] = read(in, at+i*size)
		}
		return list
	}
	return s
}

var scalars = [256]scalar{
	descriptor.TypeKindBool:      plain(1, codec.Input.Bool),
	descriptor.TypeKindByte:      plain(1, codec.Input.Uint8),
	descriptor.TypeKindInt8:      plain(1, func(in codec.Input, at int) int8 { return int8(in.Uint8(at)) }),
	descriptor.TypeKindInt16:     plain(2, func(in codec.Input, at int) int16 { return int16(in.Uint16(at)) }),
	descriptor.TypeKindUint16:    plain(2, codec.Input.Uint16),
	descriptor.TypeKindInt32:     plain(4, func(in codec.Input, at int) int32 { return int32(in.Uint32(at)) }),
	descriptor.TypeKindUint32:    plain(4, codec.Input.Uint32),
	descriptor.TypeKindInt64:     plain(8, func(in codec.Input, at int) int64 { return int64(in.Uint64(at)) }),
	descriptor.TypeKindUint64:    plain(8, codec.Input.Uint64),
	descriptor.TypeKindInt128:    plain(16, codec.Input.Int128),
	descriptor.TypeKindUint128:   plain(16, codec.Input.Uint128),
	descriptor.TypeKindFloat16:   plain(2, func(in codec.Input, at int) wire.Float16 { return wire.Float16(in.Uint16(at)) }),
	descriptor.TypeKindBfloat16:  plain(2, func(in codec.Input, at int) wire.BFloat16 { return wire.BFloat16(in.Uint16(at)) }),
	descriptor.TypeKindFloat32:   plain(4, codec.Input.Float32),
	descriptor.TypeKindFloat64:   plain(8, codec.Input.Float64),
	descriptor.TypeKindUUID:      plain(16, func(in codec.Input, at int) wire.UUID { return *in.UUID(at) }),
	descriptor.TypeKindTimestamp: checked(codec.Input.Timestamp),
	descriptor.TypeKindDuration:  checked(codec.Input.Duration),
}
