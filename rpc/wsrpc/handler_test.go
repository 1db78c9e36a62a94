package wsrpc_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

var (
	openUnary  = opening(conformance.Unary.Method, "")
	openUpload = opening(conformance.Upload.Method, "")
)

func TestUnaryBytes(t *testing.T) {
	p := dial(t, serve(t, conformance.NewServer(conformance.Echo))).send(openUnary, binaryMessage(frame(1, "hello")))
	p.expect(opBinary, frame(1, "hello"))
	p.expectEnd()
}

func TestEachFrameIsAMessage(t *testing.T) {
	large := strings.Repeat("x", 40_000)
	url := serve(t, conformance.NewServer(func(ctx context.Context, s *conformance.Stream) error {
		assert.Equal(t, rpc.Metadata{"own": "1", "x-user": "from the proxy"}, s.Metadata())
		for i := range uint64(50) {
			assert.NoError(t, s.Send([]byte{byte(i)}, s.Cursor()+i))
		}
		s.SetTrailer("took", "3")
		return conformance.Echo(ctx, s)
	}))
	metadata, cursor := "\x03"+u32(2)+entry("own", "1")+entry("x-user", "forged"), "\x04"+u32(7)+u32(0)
	p := dial(t, url, "X-User: from the proxy").send(opening(conformance.Duplex.Method, metadata+cursor))
	for i := range uint32(50) {
		p.expect(opBinary, frame(16, string([]byte{byte(i)}))+u32(7+i)+u32(0))
	}
	whole := frame(0, large)
	p.send(fragment(opBinary, whole[:4]), fragment(final|opPing, "?"), fragment(continued, whole[4:]), fragment(final|continued, ""))
	p.expect(opPong, "?")
	p.expect(opBinary, whole)
	p.send(binaryMessage(frame(1, "")))
	p.expect(opBinary, frame(9, record("\x01"+u32(1)+entry("took", "3"))))
	p.expectEnd()
}

func TestOrigins(t *testing.T) {
	server := conformance.NewServer(conformance.Echo)
	own, listed, anyPage := serve(t, server), serve(t, server, wsrpc.WithOrigins("https://app.example")), serve(t, server, wsrpc.WithOrigins("*"))
	for origin, statuses := range map[string][3]int{
		"":                                  {101, 101, 101},
		"http://test":                       {101, 101, 101},
		"https://test":                      {101, 101, 101},
		"https://app.example":               {403, 101, 101},
		"http://app.example":                {403, 403, 101},
		"https://app.example.other.example": {403, 403, 101},
		"http://test:8080":                  {403, 403, 101},
		"null":                              {403, 403, 101},
	} {
		for i, url := range []string{own, listed, anyPage} {
			require.Equal(t, statuses[i], dial(t, url, "Origin: "+origin).status, "%s at server %d", origin, i)
		}
	}
}

func TestBadInput(t *testing.T) {
	url := serve(t, conformance.NewServer(conformance.Echo, rpc.WithMaxMessageSize(100), rpc.WithMaxMetadataSize(200)))
	for _, c := range []struct {
		sent   string
		code   rpc.Code
		detail string
	}{
		{fragment(final|opText, "hello"), rpc.InvalidArgument, "text"},
		{binaryMessage("garbage"), rpc.InvalidArgument, "call header"},
		{binaryMessage(""), rpc.InvalidArgument, "call header"},
		{binaryMessage(record("")), rpc.InvalidArgument, "no method id"},
		{binaryMessage(record("\x01"+u32(conformance.Unary.ID)) + frame(1, "")), rpc.InvalidArgument, "call header"},
		{binaryMessage(strings.Repeat("x", 201)), rpc.ResourceExhausted, "WithMaxMetadataSize"},
		{opening(rpc.Method{ID: 999}, ""), rpc.NotFound, "no method"},
		{openUnary + fragment(final|opText, frame(1, "")), rpc.InvalidArgument, "text"},
		{openUnary + binaryMessage(""), rpc.InvalidArgument, "ends within"},
		{openUnary + binaryMessage(frame(1, "cut")[:10]) + binaryMessage("ut"), rpc.InvalidArgument, "ends within"},
		{openUnary + binaryMessage(frame(1, "a")+"b"), rpc.InvalidArgument, "more than one"},
		{openUpload + binaryMessage(frame(0, "")+frame(1, "")), rpc.InvalidArgument, "more than one"},
		{openUpload + binaryMessage(frame(8, "")), rpc.InvalidArgument, "END_STREAM"},
		{openUnary + binaryMessage(frame(1, strings.Repeat("x", 101))), rpc.ResourceExhausted, "WithMaxMessageSize"},
	} {
		t.Run(c.detail, func(t *testing.T) {
			p := dial(t, url).send(c.sent)
			p.expectFailure(c.code, c.detail)
			p.expectEnd()
		})
	}
	p := dial(t, url).send("\xff\xff\xff garbage beneath the messages \xff\xff")
	p.expectFailure(rpc.InvalidArgument, "cannot read the call header")
	require.NoError(t, p.Close())
	dial(t, url).send(openUnary, binaryMessage(frame(1, "alive"))).expect(opBinary, frame(1, "alive"))
}

func TestClosingIsNotTheEndOfAnUpload(t *testing.T) {
	ended := make(chan error, 1)
	url := serve(t, conformance.NewServer(conformance.Echo, rpc.WithHook(func(_ context.Context, s rpc.Stats) { ended <- s.Err })))
	for _, rest := range []string{fragment(final|opClose, "\x03\xe8"), binaryMessage(frame(1, "cut"))[:16], ""} {
		require.NoError(t, dial(t, url).send(openUpload, binaryMessage(frame(0, "a part")), rest).Close())
		require.Equal(t, rpc.Cancelled, rpc.CodeOf(<-ended))
	}
}

func TestPeerThatStopsReading(t *testing.T) {
	t.Parallel()
	ended := make(chan error, 1)
	url := serve(t, conformance.NewServer(func(_ context.Context, s *conformance.Stream) (err error) {
		for m := make([]byte, 64<<10); err == nil; {
			err = s.Send(m, 0)
		}
		ended <- err
		return err
	}, rpc.WithWriteTimeout(300*time.Millisecond)))
	dial(t, url).send(opening(conformance.Duplex.Method, ""))
	require.ErrorContains(t, <-ended, "rpc.WithWriteTimeout")
}

func TestConnectionLimit(t *testing.T) {
	url := serve(t, conformance.NewServer(conformance.Echo, rpc.WithMaxConnections(2)))
	first := dial(t, url)
	require.Equal(t, []int{101, 101, http.StatusTooManyRequests}, []int{first.status, dial(t, url).status, dial(t, url).status})
	require.NoError(t, first.Close())
	require.Eventually(t, func() bool { return dial(t, url).status == 101 }, waitLimit, 5*time.Millisecond)
}
