// Package web holds what the HTTP and WebSocket transports share: metadata in
// headers, origins, HTTP statuses, and the plumbing between frames and bodies.
package web

import "github.com/tensorbop/tensorbop/rpc/internal/frame"

// A Piece is a part of a frame.
type Piece struct {
	Header frame.Header
	// Data follows the header or the piece before. It runs on into the cursor.
	Data []byte
	// Payload is the part of Data that is not the cursor.
	Payload     []byte
	First, Last bool
}

// A Splitter finds the frames in a stream that is cut anywhere.
type Splitter struct {
	head   [frame.HeaderSize]byte
	have   int // bytes of head
	header frame.Header
	left   int64 // bytes of the frame that are still to come
}

// Split passes each piece in p to f, until f fails.
func (s *Splitter) Split(p []byte, f func(Piece) error) error {
	for len(p) > 0 {
		first := s.left == 0
		if first {
			n := copy(s.head[s.have:], p)
			if s.have, p = s.have+n, p[n:]; s.have < len(s.head) {
				break
			}
			header, err := frame.Parse(s.head[:])
			if err != nil {
				return err
			}
			s.have, s.header, s.left = 0, header, header.Rest()
		}
		n := min(int64(len(p)), s.left)
		payload := min(max(s.left-(s.header.Rest()-int64(s.header.Length)), 0), n)
		s.left -= n
		if err := f(Piece{s.header, p[:n], p[:payload], first, s.left == 0}); err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}
