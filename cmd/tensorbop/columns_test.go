package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const sampleParquet = "../../tensor/columnar/testdata/snappy.parquet"

func TestLsShowsColumns(t *testing.T) {
	text := succeed(t, "ls", sampleParquet)
	assert.Regexp(t, `(?m)^embedding +list<float32> +F32 +\[40, 3\] +480 B$`, text)
	assert.Regexp(t, `(?m)^name +string +- +- +no tensor$`, text)
	assert.Contains(t, text, "40 rows of 9 columns")

	var all columnListing
	require.NoError(t, json.Unmarshal([]byte(succeed(t, "ls", "--json", sampleParquet)), &all))
	assert.Contains(t, all.Columns, listedColumn{"last.seen", "timestamp[ms]", "ms"})

	out := filepath.Join(t.TempDir(), "out.safetensors")
	require.Zero(t, invoke(t, "", "convert", sampleParquet, out, "--match", "grid").code)
	assert.Equal(t, listed(t, out)["grid"], listed(t, sampleParquet)["grid"])
	assert.Contains(t, succeed(t, "verify", sampleParquet), "ok, 40 rows")
}

func TestConvertAndUpdateATable(t *testing.T) {
	for _, out := range [][]string{{"users.tbop"}, {"users", "--partitions", "3"}, {"users/", "--partitions", "1"}} {
		table := t.TempDir() + string(filepath.Separator) + out[0]
		succeed(t, append([]string{"convert", sampleParquet, table, "--key-column", "id", "--match", "s*", "--dtype", "f16"}, out[1:]...)...)
		assert.JSONEq(t, "[[0.25], null, null]", succeed(t, "get", table, "score", "--json", "--keys=-133,-140,1"))
		assert.JSONEq(t, "[[-1]]", succeed(t, "get", table, "small", "--json", "--keys=-133"))

		assert.Contains(t, succeed(t, "update", table, "-o", table, "--delete", textFile(t, "gone", "-133\n7\n")), "38 rows (0 replaced, 0 added, 2 deleted)")
		assert.JSONEq(t, "[null, [0.5]]", succeed(t, "get", table, "score", "--json", "--keys=-133,-126"))

		got := invoke(t, "", "update", table, sampleParquet, "-o", table, "--key-column", "id")
		assert.Contains(t, got.stdout, "40 rows (38 replaced, 2 added, 0 deleted)")
		assert.Contains(t, got.stderr, `left out column "grid", which the table does not have`)
		assert.JSONEq(t, "[[0.25]]", succeed(t, "get", table, "score", "--json", "--keys=-133"))
	}
}

func TestMistakesWithColumns(t *testing.T) {
	dir := t.TempDir()
	out, cut := filepath.Join(dir, "out.tbop"), filepath.Join(dir, "cut.parquet")
	data, err := os.ReadFile(sampleParquet)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(cut, data[:len(data)/2], 0o600))
	for _, c := range []struct {
		code int
		want string
		args []string
	}{
		{exitFailure, "cut.parquet: unreadable file: the Parquet file is cut short", []string{"ls", cut}},
		{exitFailure, "cut.parquet: unreadable file: the Parquet file is cut short", []string{"convert", dir, out}},
		{exitFailure, "first make a table of it", []string{"get", sampleParquet, "score", "--rows", "0"}},
		{exitFailure, "first make a table of it", []string{"serve", sampleParquet, "--listen", "tcp://127.0.0.1:0"}},
		{exitFailure, `no column "ID", only "id", "name"`, []string{"convert", sampleParquet, out, "--key-column", "ID"}},
		{exitFailure, `no column matches "z*"`, []string{"convert", sampleParquet, out, "--match", "z*"}},
		{exitFailure, "give other files keys with --keys", []string{"convert", smallModel(t), out, "--key-column", "id"}},
		{exitFailure, "(--max-header-size)", []string{"convert", sampleParquet, out, "--key-column", "id", "--max-header-size", "99"}},
		{exitUsage, "need --key-column", []string{"convert", sampleParquet, out, "--partitions", "2"}},
		{exitUsage, "--partitions: ", []string{"convert", sampleParquet, out, "--key-column", "id", "--partitions", "0"}},
		{exitUsage, "a table is a .tbop file", []string{"convert", sampleParquet, "out.safetensors", "--key-column", "id"}},
		{exitUsage, "name its keys with --key-column", []string{"convert", sampleParquet, out, "--keys", "keys.txt"}},
		{exitUsage, "with --key-column", []string{"update", out, sampleParquet, "-o", out}},
		{exitUsage, "give CHANGES", []string{"update", out, "-o", out}},
	} {
		assert.Contains(t, fail(t, c.code, c.args...), c.want)
		assert.NoFileExists(t, out)
	}
}
