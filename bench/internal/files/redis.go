package files

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// redisServer is a Redis of our own on loopback, with two clients: go-redis, and
// a bare one that allocates nothing, to show what the server alone costs.
type redisServer struct {
	client *redis.Client
	keys   []string

	conn    net.Conn
	in      *bufio.Reader
	request []byte
}

// loadRedis starts and fills a server. It returns nil if Redis is not installed.
func loadRedis[K store.Key](env *harness.Env, rows int, scheme keyScheme[K]) (*redisServer, error) {
	program, err := exec.LookPath("redis-server")
	if err != nil {
		fmt.Fprintln(os.Stderr, "leaving out Redis:", err)
		return nil, nil
	}
	addr, err := startRedis(env, program)
	if err != nil {
		return nil, err
	}
	s := &redisServer{client: redis.NewClient(&redis.Options{Addr: addr})}
	env.Cleanup(func() { s.client.Close() })
	if s.conn, err = net.Dial("tcp", addr); err != nil {
		return nil, err
	}
	env.Cleanup(func() { s.conn.Close() })
	s.in = bufio.NewReaderSize(s.conn, 256<<10)

	const perCommand = 1000
	var text, item []byte
	for first := 0; first < rows; first += perCommand {
		n := min(perCommand, rows-first)
		s.begin("MSET", 2*n)
		for row := first; row < first+n; row++ {
			var key K
			key, text = scheme.key(text[:0], row)
			item = scheme.appendBytes(item[:0], key)
			s.add(item)
			item = appendRow(item[:0], row)
			s.add(item)
		}
		if err := s.send('+'); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// startRedis returns once the server says that it has the port.
func startRedis(env *harness.Env, program string) (addr string, err error) {
	path, err := tempPath(env, "redis")
	if err != nil {
		return "", err
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	addr = free.Addr().String()
	free.Close()
	host, port, _ := net.SplitHostPort(addr)
	cmd := exec.Command(program, "--bind", host, "--port", port, "--save", "", "--dir", filepath.Dir(path))
	log, err := cmd.StdoutPipe()
	if err != nil {
		return "", err
	}
	if err := cmd.Start(); err != nil {
		return "", err
	}
	env.Cleanup(func() {
		_ = cmd.Process.Kill() // it has nothing to save
		_ = cmd.Wait()
	})
	var last string
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if last = lines.Text(); strings.Contains(last, "Ready to accept connections") {
			return addr, nil
		}
	}
	return "", fmt.Errorf("redis-server did not start: %s", last)
}

func (s *redisServer) fetch(dst []byte, keys [][]byte) error {
	s.keys = s.keys[:0]
	for _, key := range keys {
		s.keys = append(s.keys, cast.String(key))
	}
	values, err := s.client.MGet(context.Background(), s.keys...).Result()
	for i, value := range values {
		row, ok := value.(string)
		if !ok {
			return fmt.Errorf("no key %q", keys[i])
		}
		copy(dst[i*rowSize:], row)
	}
	return err
}

var rowPrefix = "$" + strconv.Itoa(rowSize) + "\r\n"

func (s *redisServer) fetchBare(dst []byte, keys [][]byte) error {
	s.begin("MGET", len(keys))
	for _, key := range keys {
		s.add(key)
	}
	if err := s.send('*'); err != nil {
		return err
	}
	for i := range keys {
		if line, err := s.in.ReadSlice('\n'); string(line) != rowPrefix {
			return errors.Join(fmt.Errorf("the reply for key %q is %q", keys[i], line), err)
		}
		if _, err := io.ReadFull(s.in, dst[i*rowSize:][:rowSize]); err != nil {
			return err
		}
		if _, err := s.in.Discard(len("\r\n")); err != nil {
			return err
		}
	}
	return nil
}

func (s *redisServer) begin(command string, args int) {
	s.request = append(strconv.AppendInt(append(s.request[:0], '*'), int64(1+args), 10), "\r\n"...)
	s.add(cast.StringBytes(command))
}

func (s *redisServer) add(arg []byte) {
	s.request = append(strconv.AppendInt(append(s.request, '$'), int64(len(arg)), 10), "\r\n"...)
	s.request = append(append(s.request, arg...), "\r\n"...)
}

// send writes the request and reads the first line of a reply of the given kind.
func (s *redisServer) send(kind byte) error {
	if _, err := s.conn.Write(s.request); err != nil {
		return err
	}
	line, err := s.in.ReadSlice('\n')
	if err == nil && line[0] != kind {
		err = fmt.Errorf("redis replied %q", line)
	}
	return err
}
