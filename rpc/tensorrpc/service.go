package tensorrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/catalog"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc/internal/msg"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// A Service serves files, and tensors in memory, as one catalogue. The catalogue
// can be replaced at any time: calls that are running finish on the old one, whose
// files are unmapped when the last of them ends. It is safe for concurrent use.
type Service struct {
	config serviceConfig

	swap    sync.Mutex // held while the catalogue is being replaced; guards the next five
	files   []*store.File
	given   map[*store.File]string // their paths, with the query of a URL, which a name lacks
	pushed  map[string]bool        // the paths of those that no Load has named
	memory  catalog.Memory
	retired []<-chan struct{} // of earlier catalogues that may be in use

	pulls atomic.Int32 // calls of Pull that are sending
	feed  feed

	mu      sync.RWMutex
	current *catalog.Set // nil once closed
	kept    []*keptBuild // newest first
}

// NewService returns a service whose catalogue is empty.
func NewService(opts ...ServiceOption) *Service {
	s := &Service{config: serviceConfig{maxGather: defaultMaxGather, maxPush: defaultMaxPush}, pushed: map[string]bool{}}
	for _, opt := range opts {
		opt(&s.config)
	}
	s.current, _ = catalog.New(context.Background(), catalog.Parts{}) // nothing in it can be wrong
	return s
}

// Register adds the methods of TensorStore to server.
func (s *Service) Register(server *rpc.Server) {
	msg.RegisterTensorStoreServer(server, handlers{s, hasRoomToSplit(server), server.Stopping()}, rpc.WithRequestReuse())
}

// Descriptor returns the compiled schema of TensorStore, for a program that calls
// it through dynamic values.
func Descriptor() *descriptor.DescriptorSet {
	_, set, err := descriptor.Of(new(msg.Listing))
	if err != nil {
		panic(err) // the generator wrote it
	}
	return set
}

// Load opens the files and serves them in place of all earlier files. It reads
// only their indexes. If one cannot be opened, or two hold a tensor of the same
// name, the old catalogue stays. Where metadata keys clash, the earlier file wins.
// No path at all, as from a glob that matched nothing, is an error.
func (s *Service) Load(paths ...string) error {
	if len(paths) == 0 {
		return errors.New("tensorrpc: Load was given no file")
	}
	s.swap.Lock()
	defer s.swap.Unlock()
	err := s.load(paths)
	if err == nil {
		clear(s.pushed)
	}
	return err
}

// Reload is Load with the paths of the files that are being served, pushed ones too
// unless they have been deleted.
func (s *Service) Reload() error {
	s.swap.Lock()
	defer s.swap.Unlock()
	if s.feed.following() {
		return nil
	}
	var paths []string
	for _, f := range s.files {
		if _, err := os.Stat(f.Name()); !s.pushed[f.Name()] || !errors.Is(err, fs.ErrNotExist) {
			paths = append(paths, cmp.Or(s.given[f], f.Name()))
		}
	}
	return s.load(paths)
}

func (s *Service) load(paths []string) error {
	var files []*store.File
	given := map[*store.File]string{}
	for _, path := range paths {
		f, err := store.Open(path, append(slices.Clip(s.config.open), store.WithSiblings(paths...))...)
		if err != nil {
			return err
		}
		defer f.Close() // the catalogue holds a reference of its own
		files, given[f] = append(files, f), path
		if err := onlyTensors(f.Name(), f); err != nil && s.config.warn != nil {
			s.config.warn(err.Error())
		}
	}
	if err := s.publish(files, s.memory); err != nil {
		return err
	}
	s.given = given
	return nil
}

// LoadTensors serves tensors from memory, beside any files and in place of those
// of an earlier call. The metadata may be nil. The tensors are not copied, and
// must not change until they have been replaced and [Service.Drain] has returned.
func (s *Service) LoadTensors(tensors []tensor.Tensor, metadata map[string]string) error {
	s.swap.Lock()
	defer s.swap.Unlock()
	return s.publish(s.files, catalog.Memory{Tensors: slices.Clone(tensors), Metadata: maps.Clone(metadata)})
}

// publish replaces the catalogue, with s.swap held.
func (s *Service) publish(files []*store.File, memory catalog.Memory) error {
	if s.current == nil {
		return fmt.Errorf("tensorrpc: the service: %w", fs.ErrClosed)
	}
	c, err := catalog.New(context.Background(), catalog.Parts{Files: files, Memory: memory})
	if err != nil {
		return fmt.Errorf("tensorrpc: %w", err)
	}
	s.files, s.memory = files, memory
	s.replace(c)
	return nil
}

func (s *Service) replace(c *catalog.Set) {
	s.mu.Lock()
	old := s.current
	s.current = c
	dropped := s.keepBuilds(old, c)
	s.mu.Unlock()
	s.feed.replace(c, s.files, s.memory)
	for _, k := range dropped {
		k.drop()
	}
	if old != nil {
		old.Release()
		s.retired = slices.DeleteFunc(append(s.retired, old.Done()), seam.IsClosed)
	}
}

// Drain returns when nothing uses a catalogue that has been replaced or closed, or
// with the context's error.
func (s *Service) Drain(ctx context.Context) error {
	s.swap.Lock()
	retired := slices.Clone(s.retired)
	s.swap.Unlock()
	for _, done := range retired {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Version returns a digest of the catalogue's content. A .tbop file stores its
// share; other files are read once. The first Pull would wait for that, so a server
// may call Version in the background as it starts. Remote files are not read for it:
// their version is a hash of their names and of the versions that their store gives them.
func (s *Service) Version(ctx context.Context) (string, error) {
	c, err := s.acquire()
	if err != nil {
		return "", err
	}
	defer c.Release()
	return c.ServedVersion(ctx)
}

// Close makes further calls fail with [rpc.Unavailable]. Running ones finish, and
// then the files are closed.
func (s *Service) Close() error {
	s.swap.Lock()
	defer s.swap.Unlock()
	s.files, s.memory = nil, catalog.Memory{}
	s.replace(nil)
	return nil
}

var errClosed = rpc.Errorf(rpc.Unavailable, "the tensor service is closed")

// acquire returns the current catalogue, which the caller releases.
func (s *Service) acquire() (*catalog.Set, error) { return s.acquireBuild("") }

// handlers keeps the generated types out of the methods of Service.
type handlers struct {
	*Service
	splits bool // the server's limits leave room for pulls of several calls

	stopping <-chan struct{} // closed as the server begins to shut down
}

// with runs f on the current catalogue, and returns its error as a status.
func (h handlers) with(f func(*catalog.Set) error) error { return h.withBuild("", f) }

// withBuild is with for the catalogue that has a build of a partitioned table.
func (h handlers) withBuild(build string, f func(*catalog.Set) error) error {
	c, err := h.acquireBuild(build)
	if err != nil {
		return err
	}
	defer c.Release()
	if err := f(c); err != nil {
		return withoutFolders(status(err), c.Paths())
	}
	return nil
}

func (h handlers) access(ctx context.Context) catalog.Access {
	if h.config.access == nil {
		return nil
	}
	return func(name string) bool { return h.config.access(ctx, name) }
}

// preferChange returns the error of unchanged if there is one, and otherwise err: a
// file that was written to is the likely cause of whatever else went wrong.
func preferChange(err error, unchanged func() error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	if changed := unchanged(); changed != nil {
		return changed
	}
	return err
}
