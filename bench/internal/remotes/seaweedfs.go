package remotes

import (
	"bufio"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"time"

	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/feature/s3/manager" //nolint:staticcheck // a rival
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager/types"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/testing/tests3"
	_ "github.com/tensorbop/tensorbop/tensor/remote/s3" // s3://
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	key       = "model.safetensors"
	bucketURL = "s3://" + tests3.Bucket + "/" + key
)

// A setting is how many ranges a rival has in flight, and their size in MiB.
type setting struct{ ranges, mib int }

// The best settings of each rival on two cores. sweepVariable, if set, measures the whole grid.
var best = map[string]setting{"aws-manager": {4, 8}, "aws-transfer": {4, 8}, "runai": {4, 8}, "raw": {4, 8}}

const sweepVariable = "TENSORBOP_BENCH_SWEEP"

// seaweedSamples is low for a sweep, which has many contenders.
func seaweedSamples() int {
	if os.Getenv(sweepVariable) != "" {
		return 2
	}
	return 7
}

// settings returns the contenders of a rival by their names.
func settings(rival string) map[string]setting {
	if os.Getenv(sweepVariable) == "" {
		return map[string]setting{rival: best[rival]}
	}
	grid := map[string]setting{}
	for _, ranges := range []int{2, 4, 16} {
		for _, mib := range []int{8, 64} {
			grid[fmt.Sprintf("%s-%dx%dMiB", rival, ranges, mib)] = setting{ranges, mib}
		}
	}
	return grid
}

// seaweedFS has no contenders unless the program weed is installed.
func seaweedFS(env *harness.Env) ([]harness.Contender, error) {
	weed, err := exec.LookPath("weed")
	if err != nil {
		return nil, nil
	}
	m, err := newModel(env, largeModel)
	if err != nil {
		return nil, err
	}
	server, err := m.upload(env, weed)
	if err != nil {
		return nil, err
	}
	contenders := []harness.Contender{m.contender("tensorbop", func(memory []byte) ([]byte, error) { return loadFile(bucketURL, memory) })}
	client, err := newClient()
	if err != nil {
		return nil, err
	}
	for name, s := range settings("aws-manager") {
		contenders = append(contenders, m.contender(name, m.downloader(client, s)))
	}
	for name, s := range settings("aws-transfer") {
		contenders = append(contenders, m.contender(name, m.transferManager(client, s)))
	}
	for name, s := range settings("runai") {
		if python := os.Getenv("TENSORBOP_PYTHON"); env.Wants(name) && hasStreamer(python) {
			c, err := m.streamer(env, python, name, s)
			if err != nil {
				return nil, err
			}
			contenders = append(contenders, c)
		}
	}
	for name, s := range settings("raw") {
		contenders = append(contenders, m.discarder(name, server.URL+"/"+tests3.Bucket+"/"+key, s))
	}
	for name, s := range settings("tensorbop") {
		if s.ranges > 0 && s.mib == 8 {
			contenders = append(contenders, m.contender(name, func(memory []byte) ([]byte, error) { return loadFile(bucketURL, memory, store.WithConcurrency(s.ranges)) }))
		}
	}
	return contenders, nil
}

// upload starts the server, points the process's AWS variables at it, and stores the model
// there with the SDK's uploader, in parts of 8 MiB as the AWS command does.
func (m *model) upload(env *harness.Env, weed string) (*tests3.Server, error) {
	dir, err := env.TempDir()
	if err != nil {
		return nil, err
	}
	server, err := tests3.Launch(weed, dir)
	if err != nil {
		return nil, err
	}
	env.Cleanup(server.Close)
	for _, variable := range server.Env() {
		name, value, _ := strings.Cut(variable, "=")
		if err := os.Setenv(name, value); err != nil {
			return nil, err
		}
	}
	client, err := newClient()
	if err != nil {
		return nil, err
	}
	f, err := os.Open(m.path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	uploader := transfermanager.New(client, func(o *transfermanager.Options) { o.PartSizeBytes = 8 << 20 })
	_, err = uploader.UploadObject(context.Background(), &transfermanager.UploadObjectInput{Bucket: new(tests3.Bucket), Key: new(key), Body: f})
	return server, err
}

func newClient() (*s3.Client, error) {
	pooling := awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) { t.MaxIdleConnsPerHost = 64 })
	c, err := config.LoadDefaultConfig(context.Background(), config.WithHTTPClient(pooling))
	return s3.NewFromConfig(c, func(o *s3.Options) { o.UsePathStyle, o.DisableLogOutputChecksumValidationSkipped = true, true }), err
}

// downloader is the SDK's, with pooled buffers and a destination that takes no lock.
//
//nolint:staticcheck // it is deprecated, but widely used and no slower than its successor
func (m *model) downloader(client *s3.Client, s setting) load {
	d := manager.NewDownloader(client, func(d *manager.Downloader) {
		d.Concurrency, d.PartSize, d.BufferProvider = s.ranges, int64(s.mib)<<20, manager.NewPooledBufferedWriterReadFromProvider(256<<10)
	})
	return func(memory []byte) ([]byte, error) {
		n, err := d.Download(context.Background(), sliceWriter(memory), &s3.GetObjectInput{Bucket: new(tests3.Bucket), Key: new(key)})
		return m.tensorsOf(memory[:n]), err
	}
}

// transferManager is the successor of the SDK's downloader.
func (m *model) transferManager(client *s3.Client, s setting) load {
	t := transfermanager.New(client, func(o *transfermanager.Options) {
		o.Concurrency, o.PartSizeBytes, o.GetObjectType, o.DisableChecksumValidation = s.ranges, int64(s.mib)<<20, types.GetObjectRanges, true
	})
	return func(memory []byte) ([]byte, error) {
		out, err := t.DownloadObject(context.Background(), &transfermanager.DownloadObjectInput{Bucket: new(tests3.Bucket), Key: new(key), WriterAt: sliceWriter(memory)})
		if err != nil {
			return nil, err
		}
		return m.tensorsOf(memory[:*out.ContentLength]), nil
	}
}

type sliceWriter []byte

func (w sliceWriter) WriteAt(p []byte, offset int64) (int, error) { return copy(w[offset:], p), nil }

// discarder shows what the server can send: it signs nothing, and keeps nothing.
func (m *model) discarder(name, url string, s setting) harness.Contender {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}}
	buffers := make(chan []byte, s.ranges)
	for range s.ranges {
		buffers <- make([]byte, 256<<10)
	}
	discard := func(at, size int) error {
		buffer := <-buffers
		defer func() { buffers <- buffer }()
		request, err := http.NewRequest(http.MethodGet, url, nil)
		if err != nil {
			return err
		}
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", at, at+size-1))
		r, err := client.Do(request)
		if err != nil {
			return err
		}
		defer r.Body.Close()
		n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, r.Body, buffer)
		if err == nil && n != int64(size) {
			err = fmt.Errorf("%d bytes came of %d", n, size)
		}
		return err
	}
	run := func(n int) error {
		var group errgroup.Group
		group.SetLimit(s.ranges)
		for at := 0; at < n*len(m.data); at += s.mib << 20 {
			group.Go(func() error { return discard(at%len(m.data), s.mib<<20) })
		}
		return group.Wait()
	}
	return harness.Contender{Name: name, Check: func() error { return run(1) }, Run: run}
}

//go:embed streamer.py
var script string

func hasStreamer(python string) bool {
	const probe = "import importlib.util as u, sys; sys.exit(not u.find_spec('runai_model_streamer_s3'))"
	return python != "" && exec.Command(python, "-c", probe).Run() == nil
}

// streamer is the Run:ai Model Streamer, timed in its own process.
func (m *model) streamer(env *harness.Env, python, name string, s setting) (c harness.Contender, err error) {
	cmd := exec.Command(python, "-c", script, bucketURL)
	cmd.Env = append(os.Environ(), "RUNAI_STREAMER_S3_USE_VIRTUAL_ADDRESSING=0", "RUNAI_STREAMER_MEMORY_LIMIT=-1", "RUNAI_STREAMER_LOG_LEVEL=ERROR",
		fmt.Sprint("RUNAI_STREAMER_CONCURRENCY=", s.ranges), fmt.Sprint("RUNAI_STREAMER_CHUNK_BYTESIZE=", s.mib<<20))
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	if err != nil {
		return c, err
	}
	pipe, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return c, err
	}
	env.Cleanup(func() { _ = cmd.Process.Kill(); _ = cmd.Wait() })
	out := bufio.NewReader(pipe)
	ask := func(line string) (took time.Duration, checksum uint32, err error) {
		if _, err = fmt.Fprintln(in, line); err == nil {
			_, err = fmt.Fscanln(out, &took, &checksum)
		}
		return took, checksum, err
	}
	return harness.Contender{
		Name: name,
		Check: func() error {
			_, checksum, err := ask("check")
			if err == nil && checksum != crc32.ChecksumIEEE(m.data) {
				err = errors.New("the tensors differ from the file's")
			}
			return err
		},
		Timed: func(n int) (total time.Duration, _ error) {
			for range n {
				took, _, err := ask("load")
				if err != nil {
					return 0, err
				}
				total += took
			}
			return total, nil
		},
	}, nil
}
