package transport

import (
	"os"

	"github.com/tensorbop/tensorbop/bench/internal/congestion"
	"github.com/tensorbop/tensorbop/rpc"
)

// listenTLS listens as the manual says to, with the group's congestion control.
func listenTLS(j *job) (listener, error) {
	l, err := rpc.Listen("tls://127.0.0.1:0", j.tlsConfig())
	if err != nil {
		return nil, err
	}
	return l, congestion.SetInChild(os.Getpid())
}
