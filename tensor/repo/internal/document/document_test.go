package document

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	name    Name = "objects/0000000002-00000000000000aa.manifest"
	digestA      = "000000000000000000000000000000aa"
	digestB      = "000000000000000000000000000000bb"
	step         = `{"object": "objects/0000000002-00000000000000bb.patch", "size": 3, "base": "` + digestA + `", "result": "` + digestB + `"}`
	file         = `{"name": "model.tbop", "digest": "` + digestB + `", "size": 8, "later": [1], ` +
		`"snapshot": {"object": "objects/0000000001-00000000000000cc.tbop", "size": 9, "digest": "` + digestA + `"}, "patches": [` + step + `]}`
	manifest = `{"number": 2, "parent": 1, "time": "2026-12-24T12:00:00.25+01:00", "metadata": {"step": "2"}, "files": [` + file + `]}`
	pointer  = `{"current": 1, "manifests": ["objects/0000000001-00000000000000dd.manifest", "` + string(name) + `"]}`
)

func seal(magic, body string) []byte {
	return fmt.Appendf(nil, "%s 1 %016x\n%s", magic, xxh3.HashString(body), body)
}

func TestEveryDamagedByteAndEveryCutIsRefused(t *testing.T) {
	for magic, parse := range map[string]func([]byte) error{
		manifestMagic: func(b []byte) error { _, err := ParseManifest(name, b); return err },
		PointerName:   func(b []byte) error { _, err := ParsePointer(b); return err },
	} {
		good := seal(magic, map[string]string{manifestMagic: manifest, PointerName: pointer}[magic])
		require.NoError(t, parse(good))
		for i := range good {
			bad := bytes.Clone(good)
			bad[i] ^= 1 << (i % 8)
			require.Error(t, parse(bad), i)
			require.Error(t, parse(good[:i]), i)
		}
		require.ErrorIs(t, parse([]byte(magic+" 2 whatever follows")), errors.ErrUnsupported)
	}
}

func TestADocumentThatContradictsItselfIsRefused(t *testing.T) {
	for _, c := range [][3]string{
		{`"number": 2`, `"number": 3`, "version 3"},
		{`"parent": 1`, `"parent": 2`, "parent"},
		{file, ``, "no files"},
		{file, file + "," + file, "twice"},
		{file, `null`, "name of a file"},
		{`"model.tbop"`, `"../model.tbop"`, "name of a file"},
		{`"model.tbop"`, `"model.tbop\n"`, "name of a file"},
		{`objects/0000000001-`, `objects/../0000000001-`, "not the name"},
		{`objects/0000000001-`, `objects/0000000003-`, "later version"},
		{`cc.tbop`, `cc.patch`, "not the name"},
		{`"size": 3`, `"size": -3`, "not a size"},
		{`"size": 8`, `"size": 9223372036854775807`, "not a size"},
		{`"result": "` + digestB, `"result": "` + digestA, "patches of"},
		{`"base": "` + digestA, `"base": "` + digestB, "snapshot of"},
		{`"base": "` + digestA, `"base": "aa`, "not a digest"},
		{step, ``, "snapshot of"},
		{`[` + step + `]`, `7`, "not an array"},
		{`"2"}`, "\"\xff\"}", "UTF-8"},
	} {
		require.Contains(t, manifest, c[0])
		_, err := ParseManifest(name, seal(manifestMagic, strings.Replace(manifest, c[0], c[1], 1)))
		assert.ErrorContains(t, err, c[2], c[1])
	}
	for _, c := range [][2]string{{`"current": 1`, `"current": 3`}, {"0000000002-", "0000000001-"}, {"objects/", "/"}, {pointer, "{}"}} {
		_, err := ParsePointer(seal(PointerName, strings.Replace(pointer, c[0], c[1], 1)))
		assert.Error(t, err, c[1])
	}
}

func TestLimits(t *testing.T) {
	limittest.Run(t, 1<<30, func(t *testing.T) {
		parse := func(old, replacement string) error {
			_, err := ParseManifest(name, seal(manifestMagic, strings.Replace(manifest, old, replacement, 1)))
			return err
		}
		files := make([]string, MaxFiles+1)
		for i := range files {
			files[i] = strings.Replace(file, "model", fmt.Sprint(i), 1)
		}
		require.NoError(t, parse(file, strings.Join(files[1:], ",")))
		require.ErrorIs(t, parse(file, strings.Join(files, ",")), store.ErrLimit)

		idle := "," + strings.Replace(step, digestA, digestB, 1)
		require.NoError(t, parse(step, step+strings.Repeat(idle, MaxPatches-1)))
		require.ErrorIs(t, parse(step, step+strings.Repeat(idle, MaxPatches)), store.ErrLimit)

		require.ErrorIs(t, parse(`"2"`, `"`+strings.Repeat("x", MaxSize)+`"`), store.ErrLimit)
		require.ErrorContains(t, parse(file, strings.Repeat("{},", MaxSize/4)+"{}"), "name of a file")
		_, err := (&Manifest{Metadata: map[string]string{"": strings.Repeat("x", MaxSize)}}).Encode()
		require.ErrorIs(t, err, store.ErrLimit)
	}, "A repository's pointer or manifest", "Files in a version", "Patches that lead to one version")
}

// FuzzManifest seals its input, so that mutations get past the checksum.
func FuzzManifest(f *testing.F) {
	f.Add(manifest)
	f.Add(pointer)
	f.Add(string(seal(manifestMagic, manifest)))
	f.Fuzz(func(t *testing.T, body string) {
		_, _ = ParseManifest(name, []byte(body))
		if m, err := ParseManifest(name, seal(manifestMagic, body)); err == nil {
			for _, file := range m.Files {
				for _, object := range file.Objects() {
					require.True(t, object.Valid() && object.Number() <= m.Number)
				}
				require.GreaterOrEqual(t, SizeOf(file.Patches), int64(0))
			}
			if data, err := m.Encode(); err == nil { // not every time zone that parses can be written
				again, err := ParseManifest(name, data)
				require.NoError(t, err)
				require.Equal(t, m.Files, again.Files)
			}
		}
		if p, err := ParsePointer(seal(PointerName, body)); err == nil {
			require.True(t, p.Find(p.Current).Valid() && p.Current <= p.Highest())
		}
	})
}
