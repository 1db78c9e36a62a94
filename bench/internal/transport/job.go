package transport

import (
	"context"
	"crypto/tls"
	"math/rand/v2"
	"net"
	"path/filepath"

	"github.com/tensorbop/tensorbop/bench/internal/congestion"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/servers"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const tensorName = "model.weight"

// A job is a workload as both processes know it. Its exported fields go to the server.
type job struct {
	Kind        kind
	Size        int // of a streamed message's payload
	Callers     int
	TLS         bool
	Path        string
	Certificate *servers.Certificate

	data []byte // the file's tensor, mapped
}

// messages returns the most messages that one stream has.
func (j *job) messages() int {
	if j.Kind == embeddings {
		return 1 << 16
	}
	return len(j.data) / j.Size
}

// payload returns the bytes of a stream's message i.
func (j *job) payload(i int) []byte { return j.data[i*j.Size%len(j.data):][:j.Size] }

// create makes the job's file and certificate.
func (j *job) create(env *harness.Env) error {
	dir, err := env.TempDir()
	if err != nil {
		return err
	}
	size := 256 << 20
	if j.Kind != shards {
		size = 256 * embeddingSize
	} else if env.Quick {
		size = 128 << 20
	}
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	j.Path = filepath.Join(dir, "model.safetensors")
	err = store.Write(j.Path, []tensor.Tensor{{Name: tensorName, DType: tensor.BF16, Shape: tensor.Shape{int64(size / 2)}, Data: data}})
	if err != nil {
		return err
	}
	f, err := j.open()
	if err != nil {
		return err
	}
	env.Cleanup(func() { _ = f.Close() })
	j.Certificate, err = servers.NewCertificate(env)
	return err
}

func (j *job) open() (*store.File, error) {
	f, err := store.Open(j.Path)
	if err != nil {
		return nil, err
	}
	t, err := f.Tensor(tensorName)
	j.data = t.Data
	return f, err
}

// tlsConfig serves both sides.
func (j *job) tlsConfig() *tls.Config { return j.Certificate.Config() }

type listener = net.Listener

// secure returns l, behind TLS if the job uses it.
func (j *job) secure(l listener) listener {
	if j.TLS {
		return tls.NewListener(l, j.tlsConfig())
	}
	return l
}

// connect makes a socket with the group's congestion control.
func connect(ctx context.Context, address string) (net.Conn, error) {
	return (&net.Dialer{Control: congestion.Control}).DialContext(ctx, "tcp", address)
}

func listen() (listener, error) {
	config := net.ListenConfig{Control: congestion.Control}
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), "tcp", "127.0.0.1:0")
}
