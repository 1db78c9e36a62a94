package files

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/bench/internal/servers"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A pullJob says which client pulls from where. It can be sent to another process.
type pullJob struct {
	Contender   string
	URLs        []string
	Certificate *servers.Certificate // nil without TLS
	Hash        bool                 // whether to hash what arrived
}

// A puller fetches the model.
type puller interface {
	// pull returns the tensors' bytes, in order. It puts them in memory, or if that is
	// nil in memory that it allocates.
	pull(memory []byte) ([][]byte, error)
	Close() error
}

func (j pullJob) dial() (puller, error) {
	var opts []rpc.ClientOption
	transport := new(http.Transport)
	if j.Certificate != nil {
		opts, transport.TLSClientConfig = append(opts, rpc.WithTLS(j.Certificate.Config())), j.Certificate.Config()
	}
	if strings.HasPrefix(j.Contender, "nginx") {
		return httpPuller{&http.Client{Transport: transport}, j.URLs}, nil
	}
	client, err := tensorrpc.Dial(j.URLs[0], opts...)
	return ourPuller{client, j.Contender == "tensorbop-checksum"}, err
}

type ourPuller struct {
	*tensorrpc.Client
	checksums bool
}

func (p ourPuller) pull(memory []byte) (parts [][]byte, err error) {
	var opts []tensorrpc.Option
	if memory != nil {
		opts = append(opts, tensorrpc.WithDestination(func(t store.Info) (place []byte, _ error) {
			size, err := t.DType.Size(t.Shape)
			place, memory = memory[:size], memory[size:]
			return place, err
		}))
	}
	if p.checksums {
		opts = append(opts, tensorrpc.WithChecksums())
	}
	model, err := p.Pull(context.Background(), opts...)
	if err != nil {
		return nil, err
	}
	for _, t := range model.Tensors {
		parts = append(parts, t.Data)
	}
	return parts, nil
}

// An httpPuller is net/http's client. It reads the file's last modelSize bytes, which
// are the tensors, straight into their place, and parses nothing. With several
// servers it reads an equal range from each, all at once.
type httpPuller struct {
	*http.Client
	urls []string
}

func (p httpPuller) pull(memory []byte) ([][]byte, error) {
	if memory == nil {
		memory = make([]byte, modelSize)
	}
	var group errgroup.Group
	share := modelSize / len(p.urls)
	for i, url := range p.urls {
		group.Go(func() error { return p.readRange(url, memory[i*share:][:share], modelSize-i*share) })
	}
	return [][]byte{memory[:modelSize]}, group.Wait()
}

// readRange fills dst from the place that lies fromEnd bytes before the file's end.
func (p httpPuller) readRange(url string, dst []byte, fromEnd int) error {
	head, err := p.Head(url)
	if err != nil {
		return err
	}
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	first := head.ContentLength - int64(fromEnd)
	request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, first+int64(len(dst))-1))
	response, err := p.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusPartialContent {
		return fmt.Errorf("nginx answered %s", response.Status)
	}
	_, err = io.ReadFull(response.Body, dst)
	return err
}

func (p httpPuller) Close() error {
	p.CloseIdleConnections()
	return nil
}
