package transport

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/pprof"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// profileVariable names a prefix for the CPU profiles of the servers.
const profileVariable = "TENSORBOP_BENCH_SERVER_PROFILE"

// A server process prints its address, and then answers each byte of its standard
// input with its usage so far.
var serverCommand = harness.Child("transport", func(args []string) error {
	var j job
	if err := json.Unmarshal([]byte(args[1]), &j); err != nil {
		return err
	}
	if _, err := j.open(); err != nil {
		return err
	}
	open := listen
	if strings.HasPrefix(args[0], "tensorbop-http") {
		open = listenHTTP
	} else if j.TLS && args[0] == "tensorbop" {
		open = func() (listener, error) { return listenTLS(&j) }
	}
	l, err := open()
	if err != nil {
		return err
	}
	if prefix := os.Getenv(profileVariable); prefix != "" {
		f, err := os.Create(prefix + args[0] + ".pprof")
		if err == nil {
			err = pprof.StartCPUProfile(f)
		}
		if err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	fmt.Println(l.Addr())
	ended := make(chan error, 2)
	serve := systems[args[0]].serve
	if j.Kind == batches {
		serve = embedSystems[args[0]].serve
	}
	go func() { ended <- serve(&j, l) }()
	go func() { ended <- reportUsage(os.Stdin, os.Stdout) }()
	return <-ended
})

type usage struct {
	cpu    time.Duration
	allocs uint64
}

func reportUsage(in io.Reader, out io.Writer) error {
	var stats runtime.MemStats
	for b := make([]byte, 16); ; {
		if _, err := in.Read(b[:1]); err != nil {
			return nil // the parent is done
		}
		runtime.ReadMemStats(&stats)
		binary.LittleEndian.PutUint64(b, uint64(harness.CPUTime()))
		binary.LittleEndian.PutUint64(b[8:], stats.Mallocs)
		if _, err := out.Write(b); err != nil {
			return err
		}
	}
}

// A server is the parent's handle on a server process.
type server struct {
	address string
	in      io.WriteCloser
	out     *bufio.Reader
	buffer  [16]byte
}

func startServer(env *harness.Env, name string, j *job) (*server, error) {
	encoded, err := json.Marshal(j)
	if err != nil {
		return nil, err
	}
	cmd, err := serverCommand(name, string(encoded))
	if err != nil {
		return nil, err
	}
	s := new(server)
	if s.in, err = cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() {
		_ = s.in.Close()
		_ = cmd.Wait()
	})
	s.out = bufio.NewReader(out)
	line, err := s.out.ReadString('\n')
	s.address = strings.TrimSpace(line)
	return s, err
}

func (s *server) usage() (usage, error) {
	b := s.buffer[:]
	_, err := s.in.Write(b[:1])
	if err == nil {
		_, err = io.ReadFull(s.out, b)
	}
	return usage{time.Duration(binary.LittleEndian.Uint64(b)), binary.LittleEndian.Uint64(b[8:])}, err
}
