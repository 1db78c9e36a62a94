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
	"github.com/aws/aws-sdk-go-v2/feature/s3/manager"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager/types"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/internal/testing/tests3"
	_ "github.com/tensorbop/tensorbop/tensor/remote/s3" // s3://
)

const (
	key       = "model.safetensors"
	bucketURL = "s3://" + tests3.Bucket + "/" + key
)

// A setting is how many ranges a rival has in flight, and their size in MiB.
type setting struct{ ranges, mib int }

// The best settings of each rival on two cores. sweepVariable, if set, measures the whole grid.
var best = map[string]setting{"aws-manager": {4, 64}, "aws-transfer": {4, 64}, "runai": {2, 64}, "raw": {4, 64}}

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
	for _, ranges := range []int{1, 2, 4, 16} {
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
		contenders = append(contenders, m.contender(name, m.bareRanges(server.URL+"/"+tests3.Bucket+"/"+key, s)))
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

// bareRanges is the least that a client can do: it signs, parses and copies nothing.
func (m *model) bareRanges(url string, s setting) load {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	read := func(dst []byte, at int) error {
		request, err := http.NewRequest(http.MethodGet, url, nil)
		if err != nil {
			return err
		}
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", at, at+len(dst)-1))
		r, err := client.Do(request)
		if err != nil {
			return err
		}
		defer r.Body.Close()
		_, err = io.ReadFull(r.Body, dst)
		return err
	}
	return func(memory []byte) ([]byte, error) {
		info, err := os.Stat(m.path)
		if err != nil {
			return nil, err
		}
		var group errgroup.Group
		group.SetLimit(s.ranges)
		file, step := memory[:info.Size()], s.mib<<20
		for at := 0; at < len(file); at += step {
			group.Go(func() error { return read(file[at:min(at+step, len(file))], at) })
		}
		return m.tensorsOf(file), group.Wait()
	}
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
