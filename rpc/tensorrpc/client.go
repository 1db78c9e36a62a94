package tensorrpc

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/route"
	"github.com/tensorbop/tensorbop/wire"
)

// A Client calls a TensorStore server, several replicas that serve the same
// content, or the servers of a partitioned table. It is safe for concurrent use.
type Client struct {
	servers []server
	router  *route.Router // nil for one server
	dialled *rpc.Client   // the connection that Close closes, if any
}

// A server is a replica.
type server struct {
	conn *rpc.Client
	name string // empty if it is the only one

	silentAt *atomic.Pointer[time.Time] // when it last let its time to connect run out; nil if it is the only one
}

func (s server) isSilent() bool {
	at := s.silentAt.Load()
	return at != nil && time.Since(*at) < silentReplicaTime
}

// nameInError names the replica that gave err.
func (s server) nameInError(err error) error {
	if err == nil || s.name == "" {
		return err
	}
	return fmt.Errorf("%s: %w", s.name, err)
}

// Dial returns a client of the server at url, which is as for [rpc.Dial].
// It connects when it is first used.
func Dial(url string, opts ...rpc.ClientOption) (*Client, error) {
	conn, err := rpc.Dial(url, opts...)
	if err != nil {
		return nil, err
	}
	c := NewClient(conn)
	c.dialled = conn
	return c, nil
}

// NewClient returns a client that calls through conn and any further replicas.
// [Client.Pull] and [Client.PullFile] use them all at once, and [Client.Lookup] asks
// whichever hold the keys. Other calls go to the first that can be reached, and [Client.Push] to conn alone. The connections stay
// the caller's to close, and may serve other clients too.
func NewClient(conn *rpc.Client, replicas ...*rpc.Client) *Client {
	c := &Client{servers: []server{{conn: conn}}}
	for _, replica := range replicas {
		c.servers = append(c.servers, server{conn: replica})
	}
	for i := 0; i < len(c.servers) && len(replicas) > 0; i++ {
		c.servers[i].name, c.servers[i].silentAt = c.servers[i].conn.URL(), new(atomic.Pointer[time.Time])
	}
	if len(replicas) > 0 {
		c.router = route.New(len(c.servers))
	}
	return c
}

// Close closes the connection that [Dial] made. After [NewClient] it does nothing.
func (c *Client) Close() error {
	if c.dialled == nil {
		return nil
	}
	return c.dialled.Close()
}

const (
	// A replica that has others behind it gets at most this long to accept a connection.
	replicaConnectTime = 2 * time.Second
	// One that took longer is tried last for this long.
	silentReplicaTime = 10 * time.Second
)

// tryReplicas runs call on one server after another, until one is available. A server
// whose address is silent does not use up the time of those behind it.
func (c *Client) tryReplicas(ctx context.Context, call func(context.Context, *rpc.Client) error) (err error) {
	if len(c.servers) == 1 {
		return failed(call(ctx, c.servers[0].conn))
	}
	order := c.servers
	if slices.ContainsFunc(order, server.isSilent) {
		order = slices.DeleteFunc(slices.Clone(order), server.isSilent)
		for _, s := range c.servers {
			if !slices.Contains(order, s) {
				order = append(order, s)
			}
		}
	}
	for i, s := range order {
		attempt := ctx
		if left := len(order) - i; left > 1 {
			limit := replicaConnectTime
			if deadline, ok := ctx.Deadline(); ok {
				limit = min(limit, time.Until(deadline)/time.Duration(left))
			}
			attempt = liveness.WithConnectDeadline(ctx, time.Now().Add(limit))
		}
		if err = s.nameInError(call(attempt, s.conn)); rpc.CodeOf(err) != rpc.Unavailable {
			break
		}
		if liveness.TooLateToConnect(attempt) {
			s.silentAt.Store(new(time.Now()))
		}
	}
	return failed(err)
}

// List describes the catalogue, in the order of its files. With options that choose
// tensors or a dtype, it describes what a pull with the same options would get. It
// cannot honour [WithVersion].
func (c *Client) List(ctx context.Context, opts ...Option) (*Listing, error) {
	config, err := newConfig("List", ^useVersion, opts)
	if err != nil {
		return nil, err
	}
	return c.list(ctx, config, &msg.ListRequest{Tensors: config.selections, Dtype: text(config.dtype)})
}

// Version returns a digest of the whole catalogue's content, as [Service.Version] does.
func (c *Client) Version(ctx context.Context, opts ...Option) (string, error) {
	config, err := newConfig("Version", 0, opts)
	if err != nil {
		return "", err
	}
	l, err := c.list(ctx, config, &msg.ListRequest{Version: wire.Some(true)})
	if err != nil {
		return "", err
	}
	return l.Version, nil
}

func (c *Client) list(ctx context.Context, config *config, req *msg.ListRequest) (listing *Listing, err error) {
	req.Checksums = wire.Some(true)
	err = c.tryReplicas(ctx, func(ctx context.Context, conn *rpc.Client) error {
		var frame []byte
		err := msg.TensorStoreListMethod.CallFunc(ctx, conn, req, func(p *rpc.Payload) (err error) {
			frame, err = io.ReadAll(p)
			return err
		}, config.call...)
		if err == nil {
			listing, err = parseListing(frame, req)
		}
		return err
	})
	return listing, err
}

// parseListing checks the answer to a List against its checksum and the request.
func parseListing(frame []byte, req *msg.ListRequest) (*Listing, error) {
	asked, err := choiceChecksum(req.Tensors, req.Dtype)
	if err != nil {
		return nil, err
	}
	var m msg.Listing
	switch err := wire.Unmarshal(frame, &m); {
	case err != nil:
		return nil, corruptf("the listing: %w", err)
	case !m.Checksum.Set || m.Checksum.Value != xxh3.HashSeed(frame[afterTaggedChecksum:], asked):
		return nil, corruptf("the listing fails its checksum")
	case req.Version.Value && m.Version.Value == "":
		return nil, corruptf("the listing has no version")
	}
	return decodeListing(&m)
}
