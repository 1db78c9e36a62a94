package e2e

import (
	"bytes"
	"encoding/hex"
	"flag"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the seed of the first random schema")
	seeds     = flag.Uint64("schemas", 12, "the number of random schemas")
)

// A sample is some bytes that may be a record.
type sample struct {
	codec *schema.Codec
	data  []byte
}

// Each language decodes the same bytes and encodes the record again, or refuses them.
func TestGoPythonAndTypeScriptAgree(t *testing.T) {
	folder := t.TempDir()
	samples := limitSamples(t, folder)
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		a, lib, app := newAuthor(seed), fmt.Sprint("lib", seed), fmt.Sprint("app", seed)
		require.NoError(t, os.WriteFile(filepath.Join(folder, lib+".bop"), []byte(a.file(lib)), 0o600))
		codecOf := generateAll(t, folder, app, a.file(app, lib+".bop"))
		for _, record := range a.records {
			codec := codecOf(record.name)
			for range 8 {
				data := record.value(nil, 5)
				_, err := codec.Decode(data, nil)
				require.NoError(t, err)
				samples = append(samples, sample{codec, data})
				for range 6 {
					samples = append(samples, sample{codec, a.damaged(data)})
				}
			}
		}
	}
	var input bytes.Buffer
	for _, s := range samples {
		fmt.Fprintf(&input, "%s %x\n", s.codec.Name(), s.data)
	}
	for language, peer := range map[string]func(*testing.T) (program, script, pattern string){
		"python": func(t *testing.T) (string, string, string) {
			return testenv.Python(t), filepath.Join(testenv.Root(), "python", "tests", "roundtrip.py"), "*_bop.py"
		},
		"typescript": func(t *testing.T) (string, string, string) {
			return testenv.Program(t, "node"), filepath.Join(testenv.TypeScript(t), "test", "harness", "roundtrip.js"), "*.bop.ts"
		},
	} {
		for _, checkUTF8 := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/CheckUTF8=%t", language, checkUTF8), func(t *testing.T) {
				program, script, pattern := peer(t)
				files, err := filepath.Glob(filepath.Join(folder, pattern))
				require.NoError(t, err)
				cmd := exec.CommandContext(t.Context(), program, append([]string{script}, files...)...)
				cmd.Env = append(os.Environ(), "PYTHONPATH="+filepath.Join(testenv.Root(), "python", "src"))
				if checkUTF8 {
					cmd.Env = append(cmd.Env, "CHECK_UTF8=1")
				}
				cmd.Stdin, cmd.Stderr = bytes.NewReader(input.Bytes()), t.Output()
				out, err := cmd.Output()
				require.NoError(t, err)
				// Untyped values take far more memory than generated ones, so that limit is not alike.
				compareAnswers(t, samples, slices.Collect(strings.Lines(string(out))), &wire.Decoder{CheckUTF8: checkUTF8, MaxMemory: math.MaxInt})
			})
		}
	}
}

// generateAll writes a schema, and its Python and TypeScript.
func generateAll(t *testing.T, folder, name, text string) (codecOf func(record string) *schema.Codec) {
	t.Helper()
	path := filepath.Join(folder, name+".bop")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	set, err := schema.Compile([]string{path})
	require.NoError(t, err)
	_, err = set.Generate(t.Context(), schema.Generator{Name: "python", Out: folder}, schema.Generator{Name: "typescript", Out: folder})
	require.NoError(t, err)
	return func(record string) *schema.Codec {
		codec, err := schema.NewCodec(set.Schemas, record)
		require.NoError(t, err)
		return codec
	}
}

// limitSamples returns records at the default limits, and just past them.
func limitSamples(t *testing.T, folder string) (samples []sample) {
	codecOf := generateAll(t, folder, "limits", `package limits
		message Node { next(1): Node; }
		union Link { Next(1): { link: Link; }; }
		struct Nothing {}
		struct Nothings { all: Nothing[][]; }`)
	node, link := []byte{1, 0, 0, 0, 0}, []byte{1, 0, 0, 0, 9}
	for depth := 2; depth <= wire.DefaultMaxDepth+1; depth++ {
		node = slices.Concat(le.AppendUint32(nil, uint32(len(node)+2)), []byte{1}, node, []byte{0})
		link = slices.Concat(le.AppendUint32(nil, uint32(len(link)+1)), []byte{1}, link)
		if depth >= wire.DefaultMaxDepth {
			samples = append(samples, sample{codecOf("Node"), node}, sample{codecOf("Link"), link})
		}
	}
	for past := range uint32(2) {
		data := le.AppendUint32(le.AppendUint32(le.AppendUint32(nil, 2), wire.DefaultMaxEmptyCount-1), 1+past)
		samples = append(samples, sample{codecOf("Nothings"), data})
	}
	return samples
}

func compareAnswers(t *testing.T, samples []sample, answers []string, d *wire.Decoder) {
	require.Len(t, answers, len(samples))
	refused, exact := 0, 0
	for i, s := range samples {
		verdict, rest, _ := strings.Cut(strings.TrimSpace(answers[i]), " ")
		about := fmt.Sprintf("%s %.400x", s.codec.Name(), s.data)
		value, err := s.codec.Decode(s.data, d)
		if err != nil {
			require.Equal(t, "refused", verdict, "%s: Go says: %v", about, err)
			refused++
			continue
		}
		require.Equal(t, "ok", verdict, "%s: %s", about, rest)
		got, err := hex.DecodeString(rest)
		require.NoError(t, err)
		want, err := s.codec.Encode(value)
		require.NoError(t, err)
		if bytes.Equal(want, got) {
			exact++
			continue
		}
		theirs, err := s.codec.Decode(got, d)
		require.NoError(t, err, about)
		want, err = s.codec.Encode(portable(value))
		require.NoError(t, err)
		got, err = s.codec.Encode(portable(theirs))
		require.NoError(t, err)
		require.Equal(t, want, got, about)
	}
	t.Logf("of %d samples, %d were refused and %d came back as Go writes them", len(samples), refused, exact)
	require.Greater(t, min(refused, exact), len(samples)/5)
}

// portable drops what only Go keeps: the earlier entries of a repeated key, and the payload of a lone NaN.
func portable(value any) any {
	switch v := value.(type) {
	case wire.Map[string, any]:
		for i := range v {
			v[i].Value = portable(v[i].Value)
		}
	case wire.Map[any, any]:
		distinct := wire.Map[any, any]{}
		for _, entry := range v {
			distinct.Set(entry.Key, portable(entry.Value))
		}
		return distinct
	case []any:
		for i := range v {
			v[i] = portable(v[i])
		}
	case schema.Union:
		v.Value = portable(v.Value)
		return v
	case interface{ Float32() float32 }:
		return portable(v.Float32())
	case float32:
		return portable(float64(v))
	case float64:
		if math.IsNaN(v) {
			return math.NaN()
		}
	}
	return value
}
