package files

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/servers"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// redisServer is a Redis of our own on loopback, with two clients: go-redis, and
// a bare one that allocates nothing, to show what the server alone costs.
type redisServer struct {
	*servers.Server
	client *redis.Client
	keys   []string
	// Every value has valueSize bytes, and so starts with valuePrefix in a reply.
	valueSize   int
	valuePrefix string

	conn    net.Conn
	in      *bufio.Reader
	request []byte
}

func startRedis(env *harness.Env, valueSize int) (*redisServer, error) {
	server, err := servers.Redis(env)
	if err != nil {
		return nil, err
	}
	s := &redisServer{Server: server, client: redis.NewClient(&redis.Options{Addr: server.Address})}
	s.valueSize, s.valuePrefix = valueSize, "$"+strconv.Itoa(valueSize)+"\r\n"
	env.Cleanup(func() { s.client.Close() })
	if s.conn, err = net.Dial("tcp", server.Address); err != nil {
		return nil, err
	}
	env.Cleanup(func() { s.conn.Close() })
	s.in = bufio.NewReaderSize(s.conn, 256<<10)
	return s, nil
}

// loadRedis starts and fills a server.
func loadRedis[K store.Key](env *harness.Env, rows int, scheme keyScheme[K]) (*redisServer, error) {
	s, err := startRedis(env, rowSize)
	if err != nil {
		return nil, err
	}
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
		copy(dst[i*s.valueSize:], row)
	}
	return err
}

func (s *redisServer) fetchBare(dst []byte, keys [][]byte) error {
	s.begin("MGET", len(keys))
	for _, key := range keys {
		s.add(key)
	}
	if err := s.send('*'); err != nil {
		return err
	}
	for i := range keys {
		if line, err := s.in.ReadSlice('\n'); string(line) != s.valuePrefix {
			return errors.Join(fmt.Errorf("the reply for key %q is %q", keys[i], line), err)
		}
		if _, err := io.ReadFull(s.in, dst[i*s.valueSize:][:s.valueSize]); err != nil {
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
	return s.reply(kind)
}

func (s *redisServer) reply(kind byte) error {
	line, err := s.in.ReadSlice('\n')
	if err == nil && line[0] != kind {
		err = fmt.Errorf("redis replied %q", line)
	}
	return err
}
