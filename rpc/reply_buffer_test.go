package rpc_test

import (
	"bytes"
	"context"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc"
)

func TestRepliesKeepBuffersOfTheirOwnWhateverTheirSizes(t *testing.T) {
	client := serveOffered(t, func(_ context.Context, request *rpc.Raw) (*rpc.Raw, error) {
		if len(*request) == 1 {
			return nil, rpc.Errorf(rpc.NotFound, "no reply")
		}
		return request, nil
	})
	var requests, replies []rpc.Raw
	for _, steady := range []int{1024, 5000, 40_000, 256 << 10} {
		for _, next := range []int{0, 1, steady - 9, steady + 9, steady + steady/32, steady + steady/32 + 1, 2 * steady} {
			for _, size := range []int{steady, steady, steady, next} {
				request := rpc.Raw(bytes.Repeat([]byte{byte(len(requests))}, size))
				reply, err := offered.Call(t.Context(), client, &request)
				if size == 1 {
					require.Equal(t, rpc.NotFound, rpc.CodeOf(err))
					continue
				}
				require.NoError(t, err)
				require.Equal(t, size, cap(*reply))
				require.True(t, size == 0 || uintptr(unsafe.Pointer(&(*reply)[0]))%16 == 0)
				requests, replies = append(requests, request), append(replies, *reply)
			}
		}
	}
	for i := range requests {
		require.True(t, bytes.Equal(requests[i], replies[i]), "reply %d", i)
	}
}
