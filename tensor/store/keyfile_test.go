package store_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// keyWith converts a table of three rows with a key file, and returns its keys.
func keyWith(t testing.TB, name, content string, opts ...store.Option) (keys string, err error) {
	in, out, keyFile := tempPath(t, "in.npy"), tempPath(t, "out.tbop"), tempFile(t, name, []byte(content))
	require.NoError(t, store.Write(in, []tensor.Tensor{counting("in", 3, 1, 0)}))
	if err := store.Convert(t.Context(), out, open(t, in), append(opts, store.WithKeyFile(keyFile, store.KeyKindOf(keyFile)))...); err != nil {
		return "", err
	}
	f := open(t, out)
	require.NoError(t, f.Verify())
	index := table(t, f, "in").Keys()
	all := []string{index.Kind().String()}
	for row := range index.Len() {
		key, err := store.KeyAt[string](index, row)
		require.NoError(t, err)
		all = append(all, key)
	}
	return strings.Join(all, "|"), nil
}

func TestKeyFilesOfEveryKind(t *testing.T) {
	const words = "string|the|猫|model"
	for _, c := range [][3]string{
		{"vocab.json", `{"\u732b": 1, "model": 2, "the": 0}`, words},
		{"vocab", "\ufeff" + `{"0": "the", "2": "model", "1": "猫"}`, words},
		{"list.json", `["the", "猫", "model"]`, words},
		{"ids.json", `[7, -1, 9]`, "string|7|-1|9"},
		{"tokenizer.json", `{"added_tokens": [{"id": 2, "content": "model"}, {"id": 0, "content": "the"}], "model": {"vocab": {"the": 0, "猫": 1}}}`, words},
		{"tokenizer.json", `{"model": {"type": "Unigram", "vocab": [["the", 0.0], ["猫", -1.5], ["model", -2]]}}`, words},
		{"tokenizer.json", `{"added_tokens": [{"id": 0, "content": "model"}], "model": {"vocab": {"the": 0, "猫": 1}}}`, words},
		{"ids.npy", string(npyBytes("<i2", "3,", 0)) + "F\x002\x00\x00\x01", "uint64|70|50|256"},
		{"ids.npy", string(npyBytes(">u2", "3, 1", 0)) + "\x00F\x002\xff\xff", "uint64|70|50|65535"},
		{"words.npy", string(npyBytes("|S2", "3,", 0)) + "a\x00bbc\x00", "string|a|bb|c"},
		{"words.npy", string(npyBytes("<U1", "3,", 0)) + "a\x00\x00\x00\x2b\x73\x00\x00c\x00\x00\x00", "string|a|猫|c"},
		{"vocab.txt", "[PAD]\n{\n\"\n", `string|[PAD]|{|"`},
		{"vocab.txt", "{\"\n[1\n\"a\"", `string|{"|[1|"a"`},
		{"pandas.csv", ",0\n0,the\n1,猫\n2,model\n", words},
		{"pandas.txt", "\tword\n5\tthe\n7\t猫\n9\tmodel\n", words},
		{"pandas.csv", "0\nthe\n\"a,b\"\n\"\"\"\"\n", `string|the|a,b|"`},
		{"pandas.csv", "word\r\nthe\r\n猫\r\nmodel\r\n", words},
		{"r.csv", "\"\",\"x\"\n\"1\",\"the\"\n\"2\",\"猫\"\n\"3\",\"model\"\n", words},
		{"r.txt", "\"x\"\n\"1\" \"the\"\n\"2\" \"猫\"\n\"3\" \"model\"\n", words},
		{"r.txt", "\"the\"\n\"猫\"\n\"model\"\n", words},
		{"excel.csv", "word;\r\nthe;\r\n猫;\r\nmodel;\r\n;\r\n", words},
		{"counts.csv", "count,token\n9,the\n7,猫\n7,model\n", words},
		{"untitled.csv", "word\n猫\nmodel\n", "string|word|猫|model"},
	} {
		keys, err := keyWith(t, c[0], c[1])
		require.NoError(t, err, c[1])
		assert.Equal(t, c[2], keys)
	}
}

func TestBadKeyFilesSayWhy(t *testing.T) {
	for _, c := range [][3]string{
		{"v.json", `{"a": 0, "b": 1, "c": 3}`, "no token has id 2"},
		{"v.json", `{"a": 0, "b": 1, "c": 1}`, `"b" and "c" both have id 1`},
		{"v.json", `["a", "b", "a"]`, `id 2: bad key: "a" repeats id 0`},
		{"v.json", "{\"a\": 0,\n\"b\" 1}", "line 2: invalid character"},
		{"v.json", "// ids\n{\"a\": 0}", "line 1: invalid character"},
		{"config.json", `{"layers": [1, 2]}`, "not a vocabulary"},
		{"k.csv", "word\na\nb\na\n", `line 4: bad key: "a" repeats line 2`},
		{"k.npy", string(npyBytes("|i1", "3,", 0)) + "\x01\xff\x02", `element 1: bad key: "-1" is not a uint64`},
		{"k.npy", string(npyBytes("|i1", "3,", 0)) + "\x01", "cut short"},
		{"k.npy", string(npyBytes("<f4", "0,", 0)), "keys are integers or strings"},
		{"k.npy", string(npyBytes("|i1", "2, 2", 0)) + "abcd", "keys are a list"},
		{"k.npy", string(npyBytes("|O", "3,", 0)), "astype(str)"},
	} {
		_, err := keyWith(t, c[0], c[1])
		assert.ErrorContains(t, err, c[2])
	}
	_, err := keyWith(t, "v.json", `["a", "b", "c"]`+strings.Repeat(" ", 200), store.WithMaxHeaderSize(200))
	assert.ErrorIs(t, err, store.ErrLimit)
}

func TestPaddedRowsHaveNoKeys(t *testing.T) {
	_, err := keyWith(t, "vocab.txt", "the\ncat\n")
	assert.ErrorContains(t, err, "leave the rows from 2 on without keys with store.WithPaddedRows")
	_, err = keyWith(t, "vocab.txt", "a\nb\nc\nd\n", store.WithPaddedRows())
	assert.ErrorContains(t, err, "its 4 lines")
	keys, err := keyWith(t, "vocab.csv", "token\nthe\ncat\n", store.WithPaddedRows())
	require.NoError(t, err)
	assert.Equal(t, "string|the|cat", keys)

	data := counting("w", 3, 1, 0)
	src, path, again := open(t, keyedFile(t, data)), tempPath(t, "p.tbop"), tempPath(t, "again.tbop")
	assert.ErrorIs(t, store.Convert(t.Context(), path, src, store.WithPaddedRows()), errors.ErrUnsupported)
	for _, kind := range []store.KeyKind{store.StringKeys, store.Uint64Keys} {
		for content, version := range map[string]byte{"7\n8\n": 2, "7\n8\n9\n": 1} {
			require.NoError(t, store.Convert(t.Context(), path, src, store.WithKeyFile(tempFile(t, "k", []byte(content)), kind), store.WithPaddedRows()))
			assert.Equal(t, version, readFile(t, path)[8], "only a file that needs version 2 has it")
			f := open(t, path)
			assert.Equal(t, byName(data), contents(t, f))
			row, _, err := store.Lookup(table(t, f, "w"), "8")
			require.NoError(t, err)
			assert.Equal(t, rowOf(data, 1), row.Data)
			require.NoError(t, store.Convert(t.Context(), again, f))
			assert.Equal(t, readFile(t, path), readFile(t, again))
			require.NoError(t, f.Close())

			mislabelled := readFile(t, path)
			mislabelled[8] = 1
			assert.Equal(t, version == 1, tryOpen(tempFile(t, "f", reseal(mislabelled))) == nil)
		}
	}
}
