// Package congestion gives every contender's sockets the same TCP congestion
// control. The choice matters on loopback, where BBR is half as fast as cubic.
package congestion

import (
	"fmt"
	"os"
	"sync"
)

// Announce prints the choice, once.
var Announce = sync.OnceFunc(func() { fmt.Fprintln(os.Stderr, "TCP congestion control:", Name()) })
