package servers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// nginxConfig serves large files as fast as nginx can. It is a single process, so
// that its processor time can be read.
const nginxConfig = `
daemon off;
master_process off;
pid nginx.pid;
error_log stderr notice;
events {}
http {
	access_log off;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	sendfile on;
	sendfile_max_chunk 0;
	tcp_nopush on;
	output_buffers 1 256k;
	keepalive_requests 1000000;
	server { root %q; %s }
}
`

// Nginx starts nginx on a file, over TLS if given a certificate.
func Nginx(env *harness.Env, path string, cert *Certificate) (*Server, error) {
	dir, err := env.TempDir()
	if err != nil {
		return nil, err
	}
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	scheme, listen := "http", fmt.Sprintf("listen %s;", address)
	if cert != nil {
		// The kernel encrypts, and sendfile stays in use, where the system allows it.
		scheme, listen = "https", fmt.Sprintf("listen %s ssl; ssl_certificate %q; ssl_certificate_key %q;"+
			" ssl_protocols TLSv1.3; ssl_buffer_size 256k; ssl_conf_command Options KTLS;", address, cert.File, cert.KeyFile)
	}
	if err := os.WriteFile(filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, nginxConfig, filepath.Dir(path), listen), 0o600); err != nil {
		return nil, err
	}
	// nginx logs its version once it has opened its listeners.
	s, _, err := start(env, exec.Command("nginx", "-p", dir, "-c", "nginx.conf", "-e", "stderr"), ": nginx/")
	if err != nil {
		return nil, err
	}
	s.Address = scheme + "://" + address + "/" + filepath.Base(path)
	return s, nil
}
