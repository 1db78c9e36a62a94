package silence

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"testing"
)

// Resolve gives every name that is not in the hosts file these IPv4 addresses, in
// this order, until the test ends. No query leaves the process. It replaces
// [net.DefaultResolver], so the test must not be parallel.
func Resolve(t testing.TB, ips ...string) {
	before := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = before })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go answer(server, ips)
		return client, nil
	}}
}

// answer serves one DNS query, framed as over TCP (RFC 1035, section 4).
func answer(conn net.Conn, ips []string) {
	defer conn.Close()
	const headerSize, typeA = 12, 1
	var size uint16
	if binary.Read(conn, binary.BigEndian, &size) != nil {
		return
	}
	query := make([]byte, size)
	if _, err := io.ReadFull(conn, query); err != nil {
		return
	}
	nameEnd := headerSize + bytes.IndexByte(query[headerSize:], 0) + 1
	if binary.BigEndian.Uint16(query[nameEnd:]) != typeA {
		ips = nil
	}
	reply := []byte{query[0], query[1], 0x85, 0x80, 0, 1, 0, byte(len(ips)), 0, 0, 0, 0}
	reply = append(reply, query[headerSize:nameEnd+4]...)
	for _, ip := range ips {
		reply = append(reply, 0xc0, headerSize, 0, typeA, 0, 1, 0, 0, 0, 0, 0, 4) // the question's name, class IN, no time to live
		reply = append(reply, netip.MustParseAddr(ip).AsSlice()...)
	}
	_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
}
