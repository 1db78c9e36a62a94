package rpc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/backoff"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

// A Server runs the handlers that are registered with it, for any number of
// listeners and transports. It is safe for concurrent use. Create one with
// [NewServer].
type Server struct {
	serverSeam
	config   serverConfig
	chain    Handler // the interceptors around the call's handler
	handlers atomic.Pointer[map[uint32]*handler]
	running  atomic.Int64 // the calls that count toward maxCalls
	held     atomic.Int64 // the work that outlives its call, such as futures
	conns    atomic.Int64

	smallConfig config // for receiving at most maxSmallRequest

	stage    atomic.Int32
	stopping chan struct{} // closed as stage leaves serving
	stopped  chan struct{} // closed once no task is left after that

	mu        sync.Mutex
	listeners map[*net.Listener]struct{}
	tasks     map[task]struct{}
}

type handler struct {
	method     *Method
	newRequest func(*arena.Arena) (wire.Record, error)
	run        Handler
	reuse      bool
	probe      bool
}

// NewServer returns a server whose only method is discovery.
func NewServer(opts ...ServerOption) *Server {
	s := &Server{
		config: serverConfig{
			config:   defaultConfig("server", 512<<10, 5*time.Minute),
			maxConns: 16384, maxCalls: 8192, maxConnCalls: 1024, writeTimeout: 5 * time.Minute,
		},
		stopping: make(chan struct{}), stopped: make(chan struct{}),
		listeners: map[*net.Listener]struct{}{}, tasks: map[task]struct{}{},
	}
	seam.Of(s).server = s
	for _, opt := range opts {
		opt.applyServer(&s.config)
	}
	if s.config.decoder.Arena != nil {
		panic(errDecoderArena)
	}
	s.smallConfig = s.config.config
	s.smallConfig.maxMessage = min(s.config.maxMessage, maxSmallRequest)
	s.config.findTokenChecks()
	s.chain = func(ctx context.Context, call *Call) error { return call.handler.run(ctx, call) }
	for i := len(s.config.interceptors) - 1; i >= 0; i-- {
		s.chain = s.config.interceptors[i](s.chain)
	}
	s.handlers.Store(&map[uint32]*handler{})
	if !s.config.noDiscovery {
		discoveryMethod.Register(s, s.discover)
	}
	return s
}

func (s *Server) register(h *handler, opts []HandlerOption) {
	for _, opt := range opts {
		opt(h)
	}
	m := h.method
	if m.ID <= multiplexID && (m.Service != reservedService || m.ID > lastFeatureID) {
		panic(fmt.Sprintf("rpc: %s has the reserved id %d", m, m.ID))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	handlers := maps.Clone(*s.handlers.Load())
	if other := handlers[m.ID]; other != nil {
		panic(fmt.Sprintf("rpc: cannot register %s: %s already has the id %#08x", m, other.method, m.ID))
	}
	handlers[m.ID] = h
	s.handlers.Store(&handlers)
}

func (s *Server) handler(id uint32) *handler { return (*s.handlers.Load())[id] }

// Method returns the registered method with this id, or nil.
func (s *Server) Method(id uint32) *Method {
	if h := s.handler(id); h != nil {
		return h.method
	}
	return nil
}

// Serve accepts connections from l until the server stops, and then returns
// [ErrServerClosed]. It closes l.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	s.mu.Lock()
	s.listeners[&l] = struct{}{}
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		delete(s.listeners, &l)
		s.mu.Unlock()
	}()
	accepting := l
	if ours, ok := l.(*Listener); ok {
		accepting = link.Batched(ours.Listener)
	}
	for failures := 0; s.at() == serving; {
		conn, err := accepting.Accept()
		if err == nil {
			failures = 0
			go s.ServeConn(conn)
			continue
		}
		if s.at() != serving {
			break
		}
		var temporary interface{ Temporary() bool } // as running out of descriptors is
		if !errors.As(err, &temporary) || !temporary.Temporary() {
			return fmt.Errorf("rpc: %w", err)
		}
		s.config.warn("rpc accept failed", "error", err)
		failures++
		backoff.Sleep(context.Background(), s.stopping, backoff.Delay(failures, 5*time.Millisecond, time.Second))
	}
	return ErrServerClosed
}
