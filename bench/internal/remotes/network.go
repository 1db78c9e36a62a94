package remotes

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/congestion"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	connectionRate = 80e6  // bytes a second
	linkRate       = 250e6 // 2 Gbit/s
)

// A network is a web server of one file, and the limits that it imitates. Zero is no limit.
type network struct {
	Path                     string
	ConnectionRate, LinkRate float64
	// RoundTrip delays each reply, and a connection's first twice, for the handshake.
	RoundTrip time.Duration
}

func throttled(env *harness.Env) ([]harness.Contender, error) {
	m, err := newModel(env, smallModel)
	if err != nil {
		return nil, err
	}
	url, err := network{Path: m.path, ConnectionRate: connectionRate}.start(env)
	return append(m.ours(url), m.contender("one-connection", m.get(url))), err
}

func delayed(env *harness.Env) ([]harness.Contender, error) {
	m, err := newModel(env, largeModel)
	if err != nil {
		return nil, err
	}
	url, err := network{Path: m.path, ConnectionRate: connectionRate, LinkRate: linkRate, RoundTrip: 30 * time.Millisecond}.start(env)
	if err != nil {
		return nil, err
	}
	bare, err := network{Path: m.path, LinkRate: linkRate}.start(env)
	return append(m.ours(url), m.contender("floor", m.get(bare))), err
}

// ours returns our contenders, each load of which starts with no connection.
func (m *model) ours(url string) []harness.Contender {
	cold := func(read func(string, []byte, ...store.Option) ([]byte, error)) load {
		return func(memory []byte) ([]byte, error) {
			client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}}
			defer client.CloseIdleConnections()
			return read(url, memory, remote.WithHTTPClient(client))
		}
	}
	return []harness.Contender{m.contender("tensorbop", cold(loadFile)), m.contender("tensorbop-ring", cold(streamFile))}
}

// get downloads the whole file with one request.
func (m *model) get(url string) load {
	return func(memory []byte) ([]byte, error) {
		r, err := http.Get(url)
		if err != nil {
			return nil, err
		}
		defer r.Body.Close()
		n, err := io.ReadFull(r.Body, memory[:max(r.ContentLength, 0)])
		return m.tensorsOf(memory[:n]), err
	}
}

// start runs the server in a process of its own, and returns the file's URL.
func (n network) start(env *harness.Env) (url string, err error) {
	encoded, _ := json.Marshal(n)
	cmd, err := networkCommand(string(encoded))
	if err != nil {
		return "", err
	}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return "", err
	}
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return "", err
	}
	env.Cleanup(func() { stdin.Close(); _ = cmd.Wait() })
	url, err = bufio.NewReader(stdout).ReadString('\n')
	return strings.TrimSpace(url), err
}

var networkCommand = harness.Child("network", func(args []string) error {
	var n network
	if err := json.Unmarshal([]byte(args[0]), &n); err != nil {
		return err
	}
	l, err := (&net.ListenConfig{Control: congestion.Control}).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	link := &pacer{rate: n.LinkRate}
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c := r.Context().Value(connection{}).(*connection)
			if time.Sleep(n.RoundTrip); !c.used {
				time.Sleep(n.RoundTrip)
			}
			c.used = true
			w.Header().Set("ETag", `"1"`)
			http.ServeFile(pacedWriter{w, c.own, link}, r, n.Path)
		}),
		ConnContext: func(ctx context.Context, _ net.Conn) context.Context {
			return context.WithValue(ctx, connection{}, &connection{own: &pacer{rate: n.ConnectionRate}})
		},
	}
	go server.Serve(l) //nolint:errcheck // it ends with the process
	fmt.Printf("http://%s/model.safetensors\n", l.Addr())
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
})

type connection struct {
	own  *pacer
	used bool
}

// A pacer lets bytes pass at a rate. Time in which nothing was sent is lost, beyond what a
// sleep may overrun.
type pacer struct {
	rate float64
	mu   sync.Mutex
	next time.Time
}

const sleepOverrun = 2 * time.Millisecond

// reserve returns when size more bytes will have passed.
func (p *pacer) reserve(size int64) time.Time {
	if p.rate == 0 {
		return time.Time{}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if earliest := time.Now().Add(-sleepOverrun); p.next.Before(earliest) {
		p.next = earliest
	}
	p.next = p.next.Add(time.Duration(float64(size) / p.rate * float64(time.Second)))
	return p.next
}

type pacedWriter struct {
	http.ResponseWriter
	own, link *pacer
}

// ReadFrom takes the range of a file that ServeFile gives it, and sends that by sendfile.
func (w pacedWriter) ReadFrom(r io.Reader) (sent int64, err error) {
	const step = 256 << 10
	for body := r.(*io.LimitedReader); err == nil && sent < body.N; {
		size := min(step, body.N-sent)
		own, link := w.own.reserve(size), w.link.reserve(size)
		time.Sleep(max(time.Until(own), time.Until(link)))
		size, err = io.CopyN(w.ResponseWriter, body.R, size)
		sent += size
	}
	return sent, err
}
