package liveness

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"
)

// headStart is how long an address is tried alone before the next one joins in.
// RFC 8305 recommends it.
const headStart = 250 * time.Millisecond

// A Dialer makes the connections of one client, and closes those whose peer
// vanishes. The zero value is ready, and it is safe for concurrent use.
type Dialer struct {
	// Dial, if set, makes the connections, and is given the name unresolved.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)

	group group
	slow  atomic.Pointer[[]string] // the addresses that lost a race despite their head start
}

// DialContext connects as [net.Dialer.DialContext] does, but a silent address does
// not hold up the other addresses of its name.
func (d *Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	dial := d.Dial
	if dial == nil {
		dial = d.dialName
	}
	if deadline, ok := connectBy(ctx); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline)
		defer cancel()
	}
	conn, err := dial(ctx, network, address)
	if err == nil {
		startWatch(conn, &d.group)
	}
	return conn, err
}

func (d *Dialer) dialName(ctx context.Context, network, address string) (net.Conn, error) {
	host, port, err := net.SplitHostPort(address)
	if _, notIP := netip.ParseAddr(host); network != "tcp" || err != nil || host == "" || notIP == nil {
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	ips, err := net.DefaultResolver.LookupIPAddr(ctx, host)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	return d.race(ctx, d.order(ips, port))
}

// order returns the addresses to try. IPv4 and IPv6 alternate, since either may be
// broken as a whole, and the addresses that were slow before come last.
func (d *Dialer) order(ips []net.IPAddr, port string) []string {
	var first, second, addresses []string
	for _, ip := range ips {
		if address := net.JoinHostPort(ip.String(), port); (ip.IP.To4() == nil) == (ips[0].IP.To4() == nil) {
			first = append(first, address)
		} else {
			second = append(second, address)
		}
	}
	for i := range ips {
		for _, family := range [][]string{first, second} {
			if i < len(family) {
				addresses = append(addresses, family[i])
			}
		}
	}
	if slow := d.slow.Load(); slow != nil {
		slices.SortStableFunc(addresses, func(a, b string) int { return slices.Index(*slow, a) - slices.Index(*slow, b) })
	}
	return addresses
}

// race dials the addresses in turn without giving up the earlier ones, and returns
// the first connection that is made, or else the first error.
func (d *Dialer) race(ctx context.Context, addresses []string) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	delay := headStart
	if deadline, ok := ctx.Deadline(); ok { // every address gets its turn, and the call keeps half its time
		delay = min(delay, time.Until(deadline)/time.Duration(2*max(len(addresses), 1)))
	}
	type result struct {
		conn  net.Conn
		err   error
		index int
	}
	results, over := make(chan result), make(chan struct{})
	defer close(over)
	attempt := func(index int) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", addresses[index])
		select {
		case results <- result{conn, err, index}:
		case <-over:
			if err == nil {
				_ = conn.Close()
			}
		}
	}
	var firstErr error
	for started, failed := 0, 0; failed < len(addresses); {
		var next <-chan time.Time
		if started < len(addresses) {
			go attempt(started)
			started, next = started+1, time.After(delay)
		}
		select {
		case <-next:
		case r := <-results:
			if r.err == nil {
				if slow := addresses[:r.index]; len(slow) > 0 {
					d.slow.Store(&slow)
				}
				return r.conn, nil
			}
			failed, firstErr = failed+1, cmp.Or(firstErr, r.err)
		}
	}
	return nil, cmp.Or[error](firstErr, &net.AddrError{Err: "the name has no address"})
}
