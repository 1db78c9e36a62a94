package files

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/bench/internal/servers"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/columnar"
)

const featurePartitions = 4

// setUpFeatureBuild times the way from a Parquet file to the first answer of a server.
func setUpFeatureBuild(env *harness.Env) ([]harness.Contender, error) {
	rows := rowCount(env)
	command, err1 := servers.Command(env)
	input, err2 := writeParquet(env, rows)
	tenth, err3 := writeParquet(env, rows/10)
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	contenders := []harness.Contender{
		featureBuild{command, input, rows, 0}.contender("tensorbop"),
		featureBuild{command, input, rows, featurePartitions}.contender("tensorbop-4-partitions"),
		featureBuild{command, tenth, rows / 10, 0}.contender("tensorbop-tenth-of-rows"),
	}
	if env.Wants("redis") && servers.Installed("redis-server") {
		contenders = append(contenders, redisLoad(rows))
	}
	return contenders, nil
}

// convertFeatures converts in this process. With no partitions the table is one file.
func convertFeatures(env *harness.Env, input string, partitions int) (path string, err error) {
	var opts []columnar.Option
	if path, err = tempPath(env, "features.tbop"); partitions > 0 {
		path, opts = filepath.Join(filepath.Dir(path), "features"), append(opts, columnar.WithPartitions(partitions))
	}
	if err != nil {
		return "", err
	}
	data, err := columnar.Open(context.Background(), input)
	if err != nil {
		return "", err
	}
	return path, columnar.Convert(context.Background(), path, data, append(opts, columnar.WithKeyColumn("id"))...)
}

type featureBuild struct {
	command, input   string
	rows, partitions int
}

func (b featureBuild) contender(name string) harness.Contender {
	figures := map[string]float64{"rows": float64(b.rows)}
	return harness.Contender{
		Name: name,
		// Each timed build is checked too. This one, in process, finds the heap's peak.
		Check: func() error {
			env := new(harness.Env)
			defer env.Close()
			var path string
			peak, err := peakHeap(func() (err error) { path, err = convertFeatures(env, b.input, b.partitions); return err })
			if err != nil {
				return err
			}
			size, err := sizeOf(path)
			figures["heap_bytes_per_key"], figures["stored_bytes_per_key"] = float64(peak)/float64(b.rows), float64(size)/float64(b.rows)
			return errors.Join(err, b.serve(env, path, func() {}))
		},
		Timed:   func(int) (time.Duration, error) { return b.time() },
		Metrics: func(int) map[string]float64 { return figures },
	}
}

// time runs the commands that a user would.
func (b featureBuild) time() (took time.Duration, err error) {
	env := new(harness.Env)
	defer env.Close()
	path, err := tempPath(env, "features.tbop")
	if err != nil {
		return 0, err
	}
	args := []string{"convert", "--key-column", "id"}
	if b.partitions > 0 {
		path, args = filepath.Join(filepath.Dir(path), "features"), append(args, "--partitions", strconv.Itoa(b.partitions))
	}
	began := time.Now()
	if output, err := exec.Command(b.command, append(args, b.input, path)...).CombinedOutput(); err != nil {
		return 0, fmt.Errorf("convert: %w: %s", err, output)
	}
	err = b.serve(env, path, func() { took = time.Since(began) })
	return took, err
}

// serve starts a server, calls answered on its first answer, and checks that.
func (b featureBuild) serve(env *harness.Env, path string, answered func()) error {
	batches := newFeatureBatches(b.rows, 1)
	server, err := servers.Serve(env, b.command, path)
	if err != nil {
		return err
	}
	client, err := tensorrpc.Dial(server.Address)
	if err != nil {
		return err
	}
	defer client.Close()
	answer, err := client.Lookup(context.Background(), tensorrpc.LookupQuery{SignedIDs: batches.advance()})
	if answered(); err != nil {
		return err
	}
	return batches.checkAnswer(answer)
}

// peakHeap returns the most by which the heap grows during work, under a collector that
// lets little garbage gather.
func peakHeap(work func() error) (peak uint64, err error) {
	defer debug.SetGCPercent(debug.SetGCPercent(2))
	runtime.GC()
	runtime.GC() // pools give up their memory only in the second
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	before, done := sample[0].Value.Uint64(), make(chan error)
	go func() { done <- work() }()
	for tick := time.Tick(time.Millisecond); ; {
		select {
		case err := <-done:
			return max(peak, before) - before, err
		case <-tick:
			metrics.Read(sample)
			peak = max(peak, sample[0].Value.Uint64())
		}
	}
}

func sizeOf(path string) (size int64, err error) {
	err = filepath.Walk(path, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			size += info.Size()
		}
		return err
	})
	return size, err
}

// redisLoad times filling an empty Redis. Its rows cost it no Parquet to decode, and it
// writes nothing to disk.
func redisLoad(rows int) harness.Contender {
	load := func(rows int) (time.Duration, error) {
		env := new(harness.Env)
		defer env.Close()
		s, err := startRedis(env, packedSize)
		if err != nil {
			return 0, err
		}
		began := time.Now()
		if err := s.loadFeatures(rows); err != nil {
			return 0, err
		}
		return time.Since(began), s.featureLookups("", newFeatureBatches(rows, 1), s.fetchBare).Check()
	}
	return harness.Contender{
		Name:  "redis",
		Check: func() error { _, err := load(fewRows); return err },
		Timed: func(int) (time.Duration, error) { return load(rows) },
	}
}

// loadFeatures sends one pipeline of MSET commands, which Redis takes faster than a
// SET for each row, and reads the replies meanwhile.
func (s *redisServer) loadFeatures(rows int) error {
	const perCommand = 128
	replies := make(chan error, 1)
	go func() {
		var err error
		for first := 0; first < rows && err == nil; first += perCommand {
			err = s.reply('+')
		}
		replies <- err
	}()
	var item []byte
	var f feature
	for first := 0; first < rows; first += perCommand {
		n := min(perCommand, rows-first)
		s.begin("MSET", 2*n)
		for row := first; row < first+n; row++ {
			s.add(binary.LittleEndian.AppendUint64(item[:0], uint64(featureID(row))))
			item = f.appendPacked(item[:0], row)
			s.add(item)
		}
		if _, err := s.conn.Write(s.request); err != nil {
			return err
		}
	}
	return <-replies
}
