// Package tests3 gives a test an S3 server of its own: SeaweedFS, on loopback.
package tests3

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
)

// The bucket that a server starts with, and the credentials that it takes.
const (
	Bucket    = "bucket"
	AccessKey = "tensorbop-test"
	SecretKey = "tensorbop-test-secret"
)

// An Endpoint is an S3 server.
type Endpoint struct{ URL string }

// Env returns the variables that lead an AWS client to the server, and to nothing else.
func (e Endpoint) Env() []string {
	return []string{
		"AWS_ENDPOINT_URL=" + e.URL, "AWS_ENDPOINT_URL_S3=" + e.URL, "AWS_REGION=us-east-1",
		"AWS_ACCESS_KEY_ID=" + AccessKey, "AWS_SECRET_ACCESS_KEY=" + SecretKey, "AWS_SESSION_TOKEN=",
		"AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
	}
}

// Setenv sets those variables for the rest of the test, and clears every other of AWS.
func (e Endpoint) Setenv(t testing.TB) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "") // which restores it afterwards
			require.NoError(t, os.Unsetenv(name))
		}
	}
	for _, variable := range e.Env() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
}

// A Server is a weed process. Anyone may read [Bucket], and writing takes the credentials.
type Server struct {
	Endpoint
	cmd   *exec.Cmd
	ports []int
}

// Start starts a server that ends with the test.
func Start(t testing.TB) *Server {
	t.Helper()
	s, err := Launch(testenv.Program(t, "weed"), t.TempDir())
	require.NoError(t, err)
	t.Cleanup(s.Close)
	return s
}

// parts are the servers within weed. Each has two ports.
var parts = []string{"s3", "filer", "master", "volume"}

const identities = `{"identities": [
	{"name": "anonymous", "actions": ["Read:` + Bucket + `", "List:` + Bucket + `"]},
	{"name": "test", "actions": ["Admin", "Read", "List", "Write"], "credentials": [{"accessKey": "` + AccessKey + `", "secretKey": "` + SecretKey + `"}]}]}`

// Launch starts the program weed with its data in dir, and returns once it serves objects.
// SeaweedFS holds back a write by S3 until it has run for about 20 seconds.
func Launch(weed, dir string) (*Server, error) {
	config, logPath := filepath.Join(dir, "s3.json"), filepath.Join(dir, "weed.log")
	if err := os.WriteFile(config, []byte(identities), 0o600); err != nil {
		return nil, err
	}
	log, err := os.Create(logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	ports, err := freePorts(8)
	if err != nil {
		return nil, err
	}
	args := []string{
		"-logtostderr", "server", "-dir=" + dir, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
		"-master.raftHashicorp", "-master.electionTimeout=500ms", "-master.volumeSizeLimitMB=4096",
		"-volume.max=32", "-volume.minFreeSpace=0", "-volume.preStopSeconds=0", "-filer.localSocket=" + filepath.Join(dir, "f"),
		"-s3", "-s3.config=" + config, "-s3.ip.bind=127.0.0.1", "-s3.port.iceberg=0", "-s3.localSocket=" + filepath.Join(dir, "s"),
	}
	for i, part := range parts {
		args = append(args, fmt.Sprintf("-%s.port=%d", part, ports[2*i]), fmt.Sprintf("-%s.port.grpc=%d", part, ports[2*i+1]))
	}
	s := &Server{Endpoint{fmt.Sprint("http://127.0.0.1:", ports[0])}, exec.Command(weed, args...), ports}
	s.cmd.Dir, s.cmd.Stdout, s.cmd.Stderr = dir, log, log
	s.cmd.Env = []string{"HOME=" + dir, "TMPDIR=" + dir, "AWS_EC2_METADATA_DISABLED=true", "WEED_MASTER_VOLUME_GROWTH_COPY_1=1"}
	if err := s.cmd.Start(); err != nil {
		return nil, err
	}
	// The filer takes no signature, and a file in its /buckets makes the bucket.
	probe := fmt.Sprintf("http://127.0.0.1:%d/buckets/%s/.ready", ports[2], Bucket)
	for deadline := time.Now().Add(2 * time.Minute); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		if succeeds(http.MethodPut, probe) && succeeds(http.MethodGet, s.URL+"/"+Bucket+"/.ready") && succeeds(http.MethodDelete, probe) {
			return s, nil
		}
	}
	s.Close()
	output, _ := os.ReadFile(logPath)
	return nil, fmt.Errorf("weed did not start:\n%s", output[max(len(output)-4000, 0):])
}

func succeeds(method, url string) bool {
	request, err := http.NewRequest(method, url, strings.NewReader("ready"))
	if err != nil {
		return false
	}
	request.Close = true
	r, err := (&http.Client{Timeout: 10 * time.Second}).Do(request)
	if err != nil {
		return false
	}
	r.Body.Close()
	return r.StatusCode/100 == 2
}

func freePorts(n int) (ports []int, err error) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer l.Close()
		ports = append(ports, l.Addr().(*net.TCPAddr).Port)
	}
	return ports, nil
}

// Close ends the process.
func (s *Server) Close() {
	_ = s.cmd.Process.Kill()
	_ = s.cmd.Wait()
	for i, part := range parts { // weed puts these there, whatever TMPDIR says
		_ = os.Remove(fmt.Sprintf("/tmp/seaweedfs-%s-grpc-%d.sock", part, s.ports[2*i+1]))
	}
}
