package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const demoAlign = 128

type demoCommand struct {
	File string `arg:"" optional:"" help:"A tensor file. Without it, a bfloat16 model is generated."`
}

func (*demoCommand) Help() string {
	return "Serves the file from a second process on loopback, streams it into an aligned arena, " +
		"and compares every byte with the file."
}

func (c *demoCommand) Run(e *env) error {
	ctx, path := e.graceful(), c.File
	if path == "" {
		dir, err := os.MkdirTemp("", "tensorbop-demo")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		path = filepath.Join(dir, "generated.safetensors")
		if err := writeDemoModel(ctx, path); err != nil {
			return err
		}
	}
	file, err := store.Open(path, store.WithWarnings(e.warn))
	if err != nil {
		return err
	}
	defer file.Close()
	fmt.Fprintf(e.stdout, "model        %s: %s\n", filepath.Base(path), summary(file.Tensors()))

	url, stop, err := serveElsewhere(e, path)
	if err != nil {
		return err
	}
	defer stop()
	fmt.Fprintf(e.stdout, "server       %s, in a second process\n", url)
	client, err := tensorrpc.Dial(url)
	if err != nil {
		return err
	}
	defer client.Close()
	memory := arena.New(arena.WithAlign(demoAlign), arena.WithAllocator(arena.NewPages()))
	defer memory.Close()

	var pass demoPass
	for range 2 { // the first pass brings the file into memory
		if pass, err = streamAndCompare(ctx, client, memory, file); err != nil {
			return err
		}
	}
	fmt.Fprintf(e.stdout, "received     %s into an arena, each aligned to %d bytes\n", count(pass.shards, "shard"), demoAlign)
	fmt.Fprintf(e.stdout, "checked      all %d bytes equal the file's\n", pass.bytes)
	fmt.Fprintf(e.stdout, "speed        %.2f GB/s, the check included\n", float64(pass.bytes)/float64(max(pass.took, 1)))
	fmt.Fprintf(e.stdout, "allocations  %d in all, %.2f a shard\n", pass.allocations, float64(pass.allocations)/float64(max(pass.shards, 1)))
	_, err = fmt.Fprintf(e.stdout, "CPU path     %v\n", asm.Current())
	return err
}

// serveElsewhere runs "tensorbop serve" in a second process, which cannot outlive this one.
func serveElsewhere(e *env, path string) (url string, stop func(), err error) {
	self, err := os.Executable()
	if err != nil {
		return "", nil, err
	}
	cmd := exec.Command(self, "serve", "--listen=tcp://127.0.0.1:0", "--end-with-stdin", "--", path)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, tokenVariable+"=") || strings.HasPrefix(v, redisVariable+"=")
	})
	cmd.Stderr = e.stderr
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return "", nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return "", nil, err
	}
	if err := cmd.Start(); err != nil {
		return "", nil, err
	}
	stop = func() { _ = lifeline.Close(); _ = cmd.Wait() }
	line, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		stop()
		return "", nil, errors.New("the server's process did not start")
	}
	return strings.TrimSpace(strings.TrimPrefix(line, "listening on ")), stop, nil
}

// demoPass is what one pass over the model measured.
type demoPass struct {
	shards      int
	bytes       int64
	allocations uint64
	took        time.Duration
}

func streamAndCompare(ctx context.Context, client *tensorrpc.Client, memory *arena.Arena, file *store.File) (pass demoPass, err error) {
	start := time.Now()
	stream, err := client.Stream(ctx, tensorrpc.WithArena(memory))
	if err != nil {
		return pass, err
	}
	defer stream.Close()
	var originals [][]byte
	for _, info := range stream.Listing().Tensors {
		t, err := file.Tensor(info.Name)
		if err != nil {
			return pass, err
		}
		originals = append(originals, t.Data)
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err = mmap.Guard(func() error {
		for shard, err := range stream.All() {
			if err != nil {
				return err
			}
			original := originals[shard.Tensor]
			original = original[min(shard.Offset, int64(len(original))):]
			if !bytes.HasPrefix(original, shard.Data) || !cast.Aligned(shard.Data, demoAlign) {
				return fmt.Errorf("tensor %q arrived wrong at byte %d", stream.Listing().Tensors[shard.Tensor].Name, shard.Offset)
			}
			pass.shards++
			pass.bytes += int64(len(shard.Data))
			memory.Reset()
		}
		return nil
	})
	runtime.ReadMemStats(&after)
	pass.took, pass.allocations = time.Since(start), after.Mallocs-before.Mallocs
	if want := totalSize(file.Tensors()); err == nil && pass.bytes != want {
		err = fmt.Errorf("%d bytes arrived of the file's %d", pass.bytes, want)
	}
	return pass, err
}
