package tensorrpc_test

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestAnErrorsKindComesFromItsReasonNotItsWords(t *testing.T) {
	s := serveTensors(t, random("bad key", tensor.F32), random("unsupported", tensor.F32, 1, 1))
	_, err := s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "bad key", Rows: []int64{0}})
	require.Equal(t, rpc.InvalidArgument, rpc.CodeOf(err))
	require.ErrorContains(t, err, "bad key")
	require.NotErrorIs(t, err, store.ErrKey)

	_, err = s.client.Gather(t.Context(), tensorrpc.Query{Tensor: "unsupported", Keys: []string{"k"}})
	require.ErrorIs(t, err, store.ErrKey)
	require.NotErrorIs(t, err, errors.ErrUnsupported)
}

// A client of v0.1.0 looks for the text of each kind in the detail, so these are both
// what that release's server sends and what the kinds must still say.
func TestErrorsWithoutReasonsAreUnderstoodByTheirWords(t *testing.T) {
	for _, c := range []struct {
		kind  error
		code  rpc.Code
		words string
	}{
		{store.ErrNoTensor, rpc.NotFound, "no such tensor"},
		{store.ErrKey, rpc.InvalidArgument, "bad key"},
		{store.ErrFormat, rpc.InvalidArgument, "unreadable file"},
		{store.ErrLimit, rpc.ResourceExhausted, "limit exceeded"},
		{store.ErrCorrupt, rpc.DataLoss, "corrupt"},
		{mmap.ErrChanged, rpc.Aborted, "the file changed while it was in use"},
		{errors.ErrUnsupported, rpc.InvalidArgument, "unsupported"},
	} {
		require.Contains(t, c.kind.Error(), c.words)
		for detail, want := range map[string]bool{"m.tbop: " + c.words + ": more": true, "something else": false} {
			url, _ := listen(t, loopback, func(server *rpc.Server) {
				msg.TensorStoreListMethod.Register(server, func(context.Context, *msg.ListRequest) (*msg.Listing, error) {
					return nil, &rpc.Error{Code: c.code, Detail: detail}
				})
			})
			_, err := dial(t, url).List(t.Context())
			require.Equal(t, want, errors.Is(err, c.kind), detail)
		}
	}
}
