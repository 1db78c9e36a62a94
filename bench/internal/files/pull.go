package files

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/servers"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// The model is a safetensors file of an embedding table and 48 equal matrices.
const (
	modelSize     = 512 << 20
	matrices      = 48
	matrixSize    = 8 << 20
	embeddingSize = modelSize - matrices*matrixSize
)

// pulls is a workload that fetches the whole model.
type pulls struct {
	// fresh gives each pull a new client process, and so memory that was never touched.
	fresh bool
	tls   bool
}

func (p pulls) setUp(env *harness.Env) (contenders []harness.Contender, err error) {
	path, want, err := writeModel(env)
	if err != nil {
		return nil, err
	}
	var cert *servers.Certificate
	if p.tls {
		if cert, err = servers.NewCertificate(env); err != nil {
			return nil, err
		}
	}
	var memory []byte
	if !p.fresh {
		if memory, err = plainMemory(env, modelSize); err != nil {
			return nil, err
		}
	}
	for _, name := range []string{"tensorbop", "tensorbop-checksum", "nginx", "nginx-2-ranges"} {
		start, count := servers.Tensorbop, 1
		switch name {
		case "nginx-2-ranges":
			count = 2
			fallthrough
		case "nginx":
			if start = servers.Nginx; !servers.Installed("nginx") {
				continue
			}
		}
		if !env.Wants(name) {
			continue
		}
		r := &pullRunner{job: pullJob{Contender: name, Certificate: cert}, memory: memory}
		for range count {
			server, err := start(env, path, cert)
			if err != nil {
				return nil, err
			}
			r.servers, r.job.URLs = append(r.servers, server), append(r.job.URLs, server.Address)
		}
		if !p.fresh {
			if r.client, err = r.job.dial(); err != nil {
				return nil, err
			}
			env.Cleanup(func() { _ = r.client.Close() })
		}
		contenders = append(contenders, r.contender(want))
	}
	return contenders, nil
}

// writeModel returns the path of the model, and the hash of its tensors' bytes.
func writeModel(env *harness.Env) (path string, hash uint64, err error) {
	if path, err = tempPath(env, "model.safetensors"); err != nil {
		return "", 0, err
	}
	data := make([]byte, modelSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	matrix := func(name string, data []byte) tensor.Tensor {
		return tensor.Tensor{Name: name, DType: tensor.BF16, Shape: tensor.Shape{int64(len(data) / 4096), 2048}, Data: data}
	}
	tensors := []tensor.Tensor{matrix("embed.weight", data[:embeddingSize])}
	for i := range matrices {
		tensors = append(tensors, matrix(fmt.Sprintf("layer.%02d.weight", i), data[embeddingSize+i*matrixSize:][:matrixSize]))
	}
	return path, xxh3.Hash(data), store.Write(path, tensors)
}

// A pullResult is what one pull cost its client.
type pullResult struct {
	Took, CPU time.Duration
	Hash      uint64 // if the job asked for it
}

// measure pulls once.
func (j pullJob) measure(client puller, memory []byte) (pullResult, error) {
	cpu, start := harness.CPUTime(), time.Now()
	parts, err := client.pull(memory)
	result := pullResult{Took: time.Since(start), CPU: harness.CPUTime() - cpu}
	if j.Hash {
		hash := xxh3.New()
		for _, part := range parts {
			_, _ = hash.Write(part)
		}
		result.Hash = hash.Sum64()
	}
	return result, err
}

// pullCommand is a client process that pulls once, and prints its result.
var pullCommand = harness.Child("pull", func(args []string) error {
	var job pullJob
	if err := json.Unmarshal([]byte(args[0]), &job); err != nil {
		return err
	}
	client, err := job.dial()
	if err != nil {
		return err
	}
	result, err := job.measure(client, nil)
	return errors.Join(err, json.NewEncoder(os.Stdout).Encode(result))
})

// A pullRunner runs one contender, and adds up its processor time.
type pullRunner struct {
	job     pullJob
	servers []*servers.Server
	client  puller // nil if each pull has a process of its own
	memory  []byte
	cpu     time.Duration
}

func (r *pullRunner) once(job pullJob) (result pullResult, err error) {
	if r.client != nil {
		return job.measure(r.client, r.memory)
	}
	encoded, _ := json.Marshal(job)
	cmd, err := pullCommand(string(encoded))
	if err != nil {
		return result, err
	}
	output, err := cmd.Output()
	if err != nil {
		return result, err
	}
	return result, json.Unmarshal(output, &result)
}

func (r *pullRunner) contender(want uint64) harness.Contender {
	return harness.Contender{
		Name: r.job.Contender,
		Check: func() error {
			job := r.job
			job.Hash = true
			clear(r.memory)
			result, err := r.once(job)
			if err == nil && result.Hash != want {
				err = errors.New("the tensors differ from the file's")
			}
			return err
		},
		Timed: func(n int) (took time.Duration, _ error) {
			r.cpu -= serverTime(r.servers...)
			for range n {
				result, err := r.once(r.job)
				if err != nil {
					return 0, err
				}
				took, r.cpu = took+result.Took, r.cpu+result.CPU
			}
			r.cpu += serverTime(r.servers...)
			return took, nil
		},
		Start: func() { r.cpu = 0 },
		Metrics: func(ops int) map[string]float64 {
			return map[string]float64{"cpu_s_per_gb": float64(r.cpu) / modelSize / float64(ops)}
		},
	}
}
