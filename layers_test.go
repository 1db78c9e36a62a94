package tensorbop_test

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/tensorbop/tensorbop/"

// core is what every package may link from outside this module and the standard library.
var core = []string{"golang.org/x/sys", "github.com/x448/float16", "github.com/klauspost/cpuid/v2"}

// A layer is a folder, with the subfolders that are no layer of their own.
type layer struct {
	// below names the layers that it may import. What they may import, it may too.
	below []string
	// libraries names the modules that it may link, beyond those of the layers below.
	libraries []string
}

// layers states the architecture. Packages under internal/ belong to no layer: they
// are held to the rules of each layer that imports them.
var layers = map[string]layer{
	"asm":    {},
	"mmap":   {},
	"arena":  {},
	"wire":   {below: []string{"arena", "asm"}},
	"tensor": {below: []string{"wire"}},
	"rpc":    {below: []string{"wire", "mmap"}},

	"tensor/dlpack": {below: []string{"tensor"}},
	"tensor/store":  {below: []string{"tensor", "mmap"}, libraries: []string{"github.com/cespare/xxhash/v2", "github.com/zeebo/xxh3", "github.com/klauspost/compress", "golang.org/x/text"}},
	"tensor/patch":  {below: []string{"tensor/store"}},
	"tensor/repo":   {below: []string{"tensor/patch"}, libraries: []string{"golang.org/x/sync"}},
	"schema":        {below: []string{"wire"}, libraries: []string{"github.com/yuin/gopher-lua", "golang.org/x/text"}},

	"tensor/remote":    {below: []string{"tensor/store"}, libraries: []string{"golang.org/x/sync"}},
	"tensor/remote/s3": {below: []string{"tensor/remote"}, libraries: []string{"github.com/aws/"}},

	"tensor/columnar": {below: []string{"tensor/store"}, libraries: []string{
		"github.com/parquet-go/parquet-go", "github.com/parquet-go/bitpack", "github.com/andybalholm/brotli", "github.com/pierrec/lz4/v4", "golang.org/x/sync",
		"github.com/apache/arrow-go/v18", "github.com/google/flatbuffers", "github.com/goccy/go-json", "golang.org/x/exp", "github.com/cespare/xxhash/v2",
	}},

	"rpc/batch":    {below: []string{"rpc"}, libraries: []string{"golang.org/x/sync"}},
	"rpc/future":   {below: []string{"rpc/batch"}},
	"rpc/health":   {below: []string{"rpc"}},
	"rpc/httprpc":  {below: []string{"rpc"}},
	"rpc/wsrpc":    {below: []string{"rpc"}, libraries: []string{"github.com/coder/websocket"}},
	"rpc/compress": {below: []string{"rpc"}, libraries: []string{"github.com/klauspost/compress", "github.com/pierrec/lz4/v4"}},
	"rpc/future/redisstore": {
		below:     []string{"rpc/future"},
		libraries: []string{"github.com/redis/go-redis/v9", "github.com/cespare/xxhash/v2", "github.com/zeebo/xxh3", "go.uber.org/atomic"},
	},
	"rpc/metrics": {below: []string{"rpc/tensorrpc", "rpc/embedrpc"}, libraries: []string{
		"github.com/prometheus/client_golang", "github.com/prometheus/client_model", "github.com/prometheus/common", "github.com/prometheus/procfs",
		"github.com/beorn7/perks", "github.com/cespare/xxhash/v2", "github.com/munnerz/goautoneg", "google.golang.org/protobuf",
	}},
	"rpc/embedrpc":  {below: []string{"rpc", "tensor"}, libraries: []string{"golang.org/x/sync"}},
	"rpc/tensorrpc": {below: []string{"rpc", "tensor/repo"}, libraries: []string{"golang.org/x/sync"}},
}

// layerOf returns the layer of a package of this module, or "" if it has none.
func layerOf(path string) string {
	for ; path != ""; path = path[:max(strings.LastIndex(path, "/"), 0)] {
		if _, ok := layers[path]; ok {
			return path
		}
	}
	return ""
}

// allowed returns the layers and the libraries that a layer may link.
func allowed(name string) []string {
	all := slices.Concat([]string{name}, core, layers[name].libraries)
	for _, below := range layers[name].below {
		all = append(all, allowed(below)...)
	}
	return all
}

// A listed is a package as go list describes it.
type listed struct {
	module string
	cgo    bool
	deps   []string
}

func listPackages(t *testing.T, goos string) map[string]listed {
	t.Helper()
	const format = `{{if not .Standard}}{{.ImportPath}} {{.Module.Path}} {{len .CgoFiles}} {{join .Deps " "}}{{end}}`
	cmd := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f", format, "./...")
	cmd.Env, cmd.Stderr = append(os.Environ(), "GOOS="+goos, "GOARCH=amd64", "CGO_ENABLED=1"), t.Output()
	output, err := cmd.Output()
	require.NoError(t, err)
	packages := map[string]listed{}
	for line := range strings.Lines(string(output)) {
		fields := strings.Fields(line)
		packages[fields[0]] = listed{fields[1], fields[2] != "0", fields[3:]}
	}
	return packages
}

func TestEachPackageLinksOnlyItsLayersAndLibraries(t *testing.T) {
	for _, goos := range []string{"linux", "darwin", "windows"} {
		packages := listPackages(t, goos)
		for name := range layers {
			assert.NotEmpty(t, packages[module+name].module, "there is no package %s", name)
		}
		for path, p := range packages {
			name, ours := strings.CutPrefix(path, module)
			top, _, _ := strings.Cut(name, "/")
			if !ours || top == "api" || strings.Contains("/"+name, "/internal/") {
				continue
			}
			for _, dep := range p.deps {
				assert.NotContains(t, dep, "/internal/testing/", "%s links what is only for tests", name)
			}
			if top == "cmd" || top == "examples" { // programs may import every layer
				continue
			}
			if layerOf(name) != name && top != "wire" {
				t.Errorf("the package %s needs a line in layers", name)
				continue
			}
			may := allowed(layerOf(name))
			for _, dep := range append(p.deps, path) {
				d, known := packages[dep]
				if !known { // of the standard library
					continue
				}
				linked := d.module
				if strings.HasPrefix(linked, "github.com/aws/") { // the SDK is some twenty modules
					linked = "github.com/aws/"
				}
				if inside, ours := strings.CutPrefix(dep, module); ours {
					linked = layerOf(inside)
				}
				assert.True(t, linked == "" || slices.Contains(may, linked), "on %s, %s links %s", goos, name, dep)
				// Prometheus reads a process's memory through cgo on macOS, and builds without it too.
				mayUseCgo := name == "tensor/dlpack" || name == "rpc/metrics" && goos == "darwin"
				assert.True(t, !d.cgo || mayUseCgo, "on %s, %s needs cgo for %s", goos, name, dep)
			}
		}
	}
}

func TestInternalHoldsOnlyWhatTheProductLinks(t *testing.T) {
	packages, linked := listPackages(t, "linux"), map[string]bool{}
	for path, p := range packages {
		if !strings.Contains(path, "/internal/") {
			for _, dep := range p.deps {
				linked[dep] = true
			}
		}
	}
	for path := range packages {
		if name, ok := strings.CutPrefix(path, module+"internal/"); ok && !strings.HasPrefix(name, "testing/") {
			assert.True(t, linked[path], "only tests import %s: move it under internal/testing", path)
		}
	}
}
