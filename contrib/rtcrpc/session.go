package rtcrpc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"sync"

	"github.com/pion/webrtc/v4"
)

// A message of the channel is a kind, a stream's id and a payload. docs/transports.md
// specifies them. A data channel for each stream would not do: a browser cannot slow
// a channel's sender, and pion never reuses the id of a closed channel.
const (
	kindOpen = iota + 1
	kindData
	kindCredit
	kindClose

	headSize = 5
	maxData  = 16<<10 - headSize // every implementation takes a message of 16 KiB
	// window is how much a stream may send beyond what its receiver has read.
	window = 1 << 20

	// Writers wait while the channel holds this much that the peer has not acknowledged.
	sendBuffer = 1 << 20
	// A peer that asks for answers and acknowledges none is dropped at this backlog.
	maxBacklog = 16 << 20
)

var errChannelClosed = errors.New("the data channel has closed")

// A session carries streams over one data channel.
type session struct {
	channel *webrtc.DataChannel
	accept  func(*stream) // nil on a client
	ready   chan struct{} // closed once the channel is open, or has failed
	isReady func()

	mu      sync.Mutex // also guards the streams
	streams map[uint32]*stream
	lastID  uint32
	err     error
	onEmpty func() // if set, is called with mu held when the last stream has closed
}

func newSession(channel *webrtc.DataChannel, accept func(*stream)) (*session, error) {
	if !isReliable(channel) {
		return nil, errUnreliable
	}
	s := &session{channel: channel, accept: accept, ready: make(chan struct{}), streams: map[uint32]*stream{}}
	s.isReady = sync.OnceFunc(func() { close(s.ready) })
	channel.OnMessage(func(m webrtc.DataChannelMessage) {
		if err := s.receive(m); err != nil {
			s.fail(fmt.Errorf("the peer broke the data channel's protocol: %w", err))
		}
	})
	channel.SetBufferedAmountLowThreshold(sendBuffer / 2)
	channel.OnBufferedAmountLow(func() { go s.wakeAll() })
	channel.OnClose(func() { s.fail(errChannelClosed) })
	channel.OnOpen(s.isReady)
	if channel.ReadyState() >= webrtc.DataChannelStateClosing {
		s.fail(errChannelClosed)
	}
	return s, nil
}

func (s *session) wakeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, stream := range s.streams {
		stream.changed.Broadcast()
	}
}

// fail ends the session and its streams.
func (s *session) fail(err error) {
	s.mu.Lock()
	if s.err == nil {
		s.err = err
	}
	s.mu.Unlock()
	s.isReady()
	s.wakeAll()
	_ = s.channel.Close() // it may be closed already
}

// send sends a message, with mu held so that the messages keep their order. It never blocks.
func (s *session) send(kind byte, id uint32, payload []byte) error {
	if s.err != nil {
		return s.err
	}
	message := binary.LittleEndian.AppendUint32(append(make([]byte, 0, headSize+len(payload)), kind), id)
	if s.channel.BufferedAmount() > maxBacklog || s.channel.Send(append(message, payload...)) != nil {
		s.err = errChannelClosed
		go s.fail(s.err)
	}
	return s.err
}

// open starts a stream, on a client.
func (s *session) open(ctx context.Context) (net.Conn, error) {
	select {
	case <-s.ready:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lastID == math.MaxUint32 {
		s.err = errors.New("the data channel has used up its stream ids")
		go s.fail(s.err)
	}
	if err := s.send(kindOpen, s.lastID+1, nil); err != nil {
		return nil, err
	}
	return s.add(s.lastID + 1), nil
}

func (s *session) add(id uint32) *stream {
	stream := &stream{session: s, id: id, credit: window}
	stream.changed.L = &s.mu
	s.streams[id], s.lastID = stream, id
	return stream
}

func (s *session) receive(m webrtc.DataChannelMessage) error {
	if m.IsString || len(m.Data) < headSize {
		return errors.New("a message is text, or shorter than its head")
	}
	kind, id, payload := m.Data[0], binary.LittleEndian.Uint32(m.Data[1:]), m.Data[headSize:]
	s.mu.Lock()
	defer s.mu.Unlock()
	stream := s.streams[id]
	switch {
	case s.err != nil:
		return nil
	case kind == kindOpen && s.accept != nil && id > s.lastID:
		s.accept(s.add(id))
		return nil
	case kind <= kindOpen || kind > kindClose || id > s.lastID:
		return fmt.Errorf("a message of kind %d is not valid on stream %d", kind, id)
	case stream == nil: // closed here, which the peer had yet to learn
		return nil
	}
	defer stream.changed.Broadcast()
	return stream.receive(kind, payload)
}
