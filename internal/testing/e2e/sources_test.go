package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/foldertest"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/internal/testing/tests3"
	_ "github.com/tensorbop/tensorbop/tensor/remote/s3"
)

// webServer serves the whole file system with nginx. Below /plain it gives no ranges,
// and below /gzip it also compresses, whatever the client accepts.
func webServer(t *testing.T) string {
	nginx, dir, address := testenv.Program(t, "nginx"), t.TempDir(), freeAddress(t)
	config := fmt.Sprintf(`pid nginx.pid; error_log stderr; events {}
http {
	access_log off; sendfile on;
	client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
	server {
		listen %s;
		location / { root /; }
		location /plain/ { alias /; max_ranges 0; }
		location /gzip/ { alias /; gzip_static always; }
	}
}`, address)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600))
	cmd := exec.Command(nginx, "-p", dir, "-c", "nginx.conf", "-g", "daemon off; master_process off;")
	cmd.Stderr = t.Output()
	start(t, cmd)
	awaitListener(t, address)
	return "http://" + address
}

func TestRealModelsFromEverySourceEqualWhatPythonReads(t *testing.T) {
	python := testenv.PythonWith(t, "transformers")
	tests3.Start(t).Setenv(t)
	web := webServer(t)
	for _, name := range []string{"sentence-transformers/all-MiniLM-L6-v2", "openai-community/gpt2"} {
		t.Run(name, func(t *testing.T) {
			run := func(args ...string) string {
				t.Helper()
				return strings.TrimSpace(output(t, python, append([]string{"testdata/sources.py"}, args...)...))
			}
			snapshot := run("download", name)
			model, small := filepath.Join(snapshot, "model.safetensors"), strings.Contains(name, "Mini")
			want := run("hashes", model)
			equal := func(source string) {
				t.Helper()
				listing := filepath.Join(t.TempDir(), "listing.json")
				require.NoError(t, os.WriteFile(listing, []byte(output(t, tensorbop(t), "ls", "--json", "--sha256", source)), 0o600))
				require.Equal(t, want, run("listed", listing), source)
			}
			if small {
				equal("hf://" + name) // from huggingface_hub's cache
			}
			t.Setenv("HF_HUB_CACHE", t.TempDir())
			equal(web + model)

			// What the bucket gives back has come from the Hub, through shards.
			bucket, shards := "s3://bucket/"+name+"/", t.TempDir()
			output(t, tensorbop(t), "convert", "hf://"+name, bucket, "--max-shard-size", "50MB")
			output(t, tensorbop(t), "convert", bucket, shards+"/", "--max-shard-size", "30MB")
			require.FileExists(t, filepath.Join(shards, "model.safetensors.index.json"))
			require.Equal(t, want, run("hashes", shards))
			require.Equal(t, "same outputs", run("outputs", snapshot, shards))
			if !small {
				return
			}
			equal("file+" + web + shards + "/")
			equal(web + "/plain" + model)
			equal(run("upload", model, "our models/模型+1.safetensors"))
			run("gzip", model, filepath.Join(shards, "packed.safetensors.gz"))
			equal(web + "/gzip" + shards + "/packed.safetensors")
			t.Setenv("AWS_SECRET_ACCESS_KEY", "")
			t.Setenv("AWS_ACCESS_KEY_ID", "")
			equal("s3://bucket/our models/")
		})
	}
	t.Run("SeaweedFS is a folder", func(t *testing.T) { foldertest.Run(t, "s3://bucket/some prefix") })
}
