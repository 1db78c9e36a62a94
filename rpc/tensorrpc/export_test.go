package tensorrpc

import "github.com/tensorbop/tensorbop/internal/catalog"

// A test cannot connect as another user.
var MayRead = mayRead

var AfterFolderWrite = &afterFolderWrite

// ServeSet makes set the catalogue, and takes over its reference.
func (s *Service) ServeSet(set *catalog.Set) {
	s.swap.Lock()
	defer s.swap.Unlock()
	s.replace(set)
}

// Sending returns the number of calls of Pull that have yet to send their last shard.
func (s *Service) Sending() int32 { return s.pulls.Load() }

var PartWait = &partWait
