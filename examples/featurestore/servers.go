package main

import (
	"context"
	"log"
	"slices"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/repo"
)

// A fleet is servers that hold each partition twice, and a client of them all. In production
// each is "tensorbop serve REPO --follow --hold 0,1" on a machine of its own.
type fleet struct {
	client    *tensorrpc.Client
	followers []*repo.Follower
	conns     []*rpc.Client
	servers   []*rpc.Server
	cancel    context.CancelFunc
	running   sync.WaitGroup
}

func startServers(ctx context.Context, repository *repo.Repository) (*fleet, error) {
	f := &fleet{}
	ctx, f.cancel = context.WithCancel(ctx)
	for i := range partitions {
		if err := f.add(ctx, repo.NewFollower(repository, repo.WithPartitions(i, (i+1)%partitions))); err != nil {
			f.stop()
			return nil, err
		}
	}
	f.client = tensorrpc.NewClient(f.conns[0], f.conns[1:]...)
	return f, nil
}

// add starts a server, and returns once it serves the current version.
func (f *fleet) add(ctx context.Context, follower *repo.Follower) error {
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err != nil {
		return err
	}
	service, server := tensorrpc.NewService(), rpc.NewServer()
	service.Register(server)
	f.servers, f.followers = append(f.servers, server), append(f.followers, follower)
	f.running.Go(func() { _ = server.Serve(listener) }) // until stop closes it
	first := make(chan error, 1)
	f.running.Go(func() {
		defer service.Close()
		defer close(first)
		started := false
		for _, err := range service.Follow(ctx, follower) {
			if !started {
				started = true
				first <- err
			} else if err != nil && ctx.Err() == nil {
				log.Print("still serving the old version: ", err)
			}
		}
	})
	if err := <-first; err != nil {
		return err
	}
	conn, err := rpc.Dial(listener.URL())
	if err == nil {
		f.conns = append(f.conns, conn)
	}
	return err
}

// awaitVersion waits until every server has a version, and returns the first one's status.
func (f *fleet) awaitVersion(ctx context.Context, number int64) repo.Status {
	for ctx.Err() == nil && slices.ContainsFunc(f.followers, func(s *repo.Follower) bool { return s.Status().Version.Number != number }) {
		time.Sleep(10 * time.Millisecond)
	}
	return f.followers[0].Status()
}

func (f *fleet) stop() {
	f.cancel()
	for _, conn := range f.conns {
		conn.Close()
	}
	for _, server := range f.servers {
		_ = server.Close()
	}
	f.running.Wait()
}
