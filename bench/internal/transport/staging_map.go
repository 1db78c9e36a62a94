package transport

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

// The process serves a file on a Unix socket. It prints a line once it listens.
var handOverCommand = harness.Child("hand-over", func(args []string) error {
	service, server := tensorrpc.NewService(), rpc.NewServer()
	if err := service.Load(args[0]); err != nil {
		return err
	}
	service.Register(server)
	l, err := rpc.Listen(args[1], nil)
	if err != nil {
		return err
	}
	go server.Serve(l) //nolint:errcheck // it ends with the process
	fmt.Println()
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
})

func handOvers(env *harness.Env) (out []harness.Contender, err error) {
	dir, err := os.MkdirTemp("", "tensorbop-bench")
	if err != nil {
		return nil, err
	}
	env.Cleanup(func() { _ = os.RemoveAll(dir) })
	for _, c := range []struct {
		name string
		size int64
	}{{"tensorbop", 4e9}, {"tensorbop-40MB", 40e6}} {
		path := filepath.Join(dir, c.name)
		if err := writeSparse(path, c.size); err != nil {
			return nil, err
		}
		client, err := serveOnSocket(env, path)
		if err != nil {
			return nil, err
		}
		run := func(n int) (err error) {
			for ; n > 0 && err == nil; n-- {
				err = mapOnce(client, c.size)
			}
			return err
		}
		out = append(out, harness.Contender{Name: c.name, Check: func() error { return run(1) }, Run: run})
	}
	return out, nil
}

// writeSparse writes a safetensors file whose one tensor is zeros between '<' and '>'.
func writeSparse(path string, size int64) error {
	header := fmt.Sprintf(`{%q:{"dtype":"U8","shape":[%d],"data_offsets":[0,%[2]d]}}`, tensorName, size)
	head := append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header...)
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, headErr := f.Write(append(head, '<'))
	_, tailErr := f.WriteAt([]byte{'>'}, int64(len(head))+size-1)
	return errors.Join(headErr, tailErr, f.Close())
}

func serveOnSocket(env *harness.Env, path string) (*tensorrpc.Client, error) {
	url := "unix://" + path + ".sock"
	cmd, err := handOverCommand(path, url)
	if err != nil {
		return nil, err
	}
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		return nil, err
	}
	env.Cleanup(func() {
		_ = in.Close()
		_ = cmd.Wait()
	})
	if _, err := bufio.NewReader(out).ReadString('\n'); err != nil {
		return nil, err
	}
	client, err := tensorrpc.Dial(url)
	if err == nil {
		env.Cleanup(func() { _ = client.Close() })
	}
	return client, err
}

func mapOnce(client *tensorrpc.Client, size int64) error {
	model, err := client.Map(context.Background())
	if err != nil {
		return err
	}
	defer model.Close()
	data := model.Tensors[0].Data
	if !model.Mapped() || int64(len(data)) != size || data[0] != '<' || data[size-1] != '>' {
		return errors.New("the tensor was not handed over as it is in the file")
	}
	return nil
}
