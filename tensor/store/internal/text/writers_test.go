package text_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/formattest"
)

// describe opens a table and returns its rows as "key[values]", and its warnings.
func describe(t *testing.T, content string) (rows, warnings string) {
	f, err := formattest.Open(t, "t.txt", []byte(content), store.WithWarnings(func(text string) { warnings += text + "\n" }))
	if err != nil {
		return err.Error(), ""
	}
	table, err := f.Table("t")
	require.NoError(t, err)
	for i := range table.Rows() {
		row, err := table.Row(i)
		require.NoError(t, err)
		values, err := tensor.View[float32](row)
		require.NoError(t, err)
		key, _ := store.KeyAt[string](table.Keys(), i)
		rows += fmt.Sprint(key, values)
	}
	return rows, warnings
}

func TestTablesOfPandasRAndSpreadsheets(t *testing.T) {
	const pets = "cat[0.5 1.5]dog[3.5 4]"
	for content, want := range map[string]string{
		// pandas
		"word\t0\t1\ncat\t0.5\t1.5\ndog\t3.5\t4.0\n":                      pets,
		",0,1\ncat,0.5,1.5\ndog,3.5,4.0\n":                                pets,
		"\t0\t1\ncat\t0.5\t1.5\ndog\t3.5\t4.0\n":                          pets,
		" 0 1\ncat 0.5 1.5\ndog 3.5 4.0\n":                                pets,
		"0,1\ncat,0.5,1.5\ndog,3.5,4.0\n":                                 pets,
		"cat,0.5,1.5\ndog,3.5,4.0\n":                                      pets,
		",word,0,1\n0,cat,0.5,1.5\n1,dog,3.5,4.0\n":                       pets,
		",Unnamed: 0,word,x,y\n0,7,cat,0.5,1.5\n1,9,dog,3.5,4.0\n":        pets,
		"0\tcat\t0.5\t1.5\n1\tdog\t3.5\t4.0\n":                            pets,
		"0,1,word\n0.5,1.5,cat\n3.5,4.0,dog\n":                            pets,
		"word,vector\ncat,\"[0.5, 1.5]\"\ndog,\"[3.5, 4.0]\"\n":           pets,
		"word,vector\ncat,\"[0.5\n 1.5]\"\ndog,[3.5 4. ]\n":               pets,
		"w,v\ncat,\"[np.float32(0.5), np.float32(1.5)]\"\ndog,3.5 4":      pets,
		"w v\ncat \"[0.5, 1.5]\"\ndog \"[3.5, 4.0]\"\n":                   pets,
		"cat\t0.5,1.5\ndog\t3.5,4\n":                                      pets,
		",id,0,1\n0,70,0.5,1.5\n1,50,3.5,4.0\n":                           "70[0.5 1.5]50[3.5 4]",
		"70,0.5,1.5\n50,3.5,4.0\n":                                        "70[0.5 1.5]50[3.5 4]",
		"0,1,2\n0.5,1.5,2\n3.5,4.0,5\n":                                   "[0.5 1.5 2][3.5 4 5]",
		"0.5\t1.5\n3.5\t4.0\n":                                            "[0.5 1.5][3.5 4]",
		"word,0\n\"a,b\",1.5\n\"\"\"\",2\n\"\n\",3\n\" a\",4\nNA,5\n,6\n": "a,b[1.5]\"[2]\n[3] a[4]NA[5][6]",
		"\"\"\"\"\t1\n\"a\"\"b\"\t2\nc\t3\n":                              `"[1]a"b[2]c[3]`,
		// R
		"\"\",\"V1\",\"V2\"\n\"cat\",0.5,1.5\n\"dog\",3.5,4\n":                      pets,
		"\"\";\"V1\";\"V2\"\n\"cat\";0,5;1,5\n\"dog\";3,5;4\n":                      pets,
		"\"V1\" \"V2\"\n\"cat\" 0.5 1.5\n\"dog\" 3.5 4\n":                           pets,
		"\"1\" \"2\"\n\"cat\" 0.5 1.5\n\"dog\" 3.5 4\n":                             pets,
		"V1\tV2\ncat\t0.5\t1.5\ndog\t3.5\t4\n":                                      pets,
		"\"word\" \"X1\" \"X2\"\n\"1\" \"cat\" 0.5 1.5\n\"2\" \"dog\" 3.5 4\n":      pets,
		"\"V1\"\n\"route 66\" 0.5\n\"\\\"\" 1\n\"a\\\"b\" 2\n":                      `route 66[0.5]"[1]a"b[2]`,
		"\"\",\"w\",\"X1\",\"X2\"\n\"1\",\"cat\",0.5,1.5\n\"2\",\"dog\",3.5,4e0\n ": pets,
		// spreadsheets, and people
		"sep=;\nword;x;y\ncat;0,5;1,5\n;;\ndog;3,5;4\n;;\n": pets,
		"2,2,\ncat,0.5,1.5\ndog,3.5,4\n":                    pets,
		"2\t2\t\ncat\t0,5\t1,5\ndog\t3,5\t4\n":              pets,
		"cat,\"0,5\",\"1,5\",,\ndog,\"3,5\",4,,\n":          pets,
		"cat 0,5 1,5\ndog 3,5 4\n":                          pets,
		"word x y\ncat 0.5 1.5\ndog 3.5 4\n":                pets,
		"cat , 0.5 , 1.5\ndog , 3.5 , 4\n":                  pets,
		"cat|0.5|1.5\ndog|3.5|4\n":                          pets,
		"a,1,2\n,,3,4\n\",5,6\nb,7,8\n":                     `a[1 2],[3 4]"[5 6]b[7 8]`,
		// rows that only look like titles
		"cat 1 2\ndog 3.5 4\n":   "cat[1 2]dog[3.5 4]",
		"word,0.0,1.0\nb,3,4.5 ": "word[0 1]b[3 4.5]",
		"a\t0\t1\nb\t1\t0\n":     "a[0 1]b[1 0]",
	} {
		for _, saved := range []string{content, "\ufeff" + strings.ReplaceAll(content, "\n", "\r\n"), encode(t, utf16, content)} {
			rows, warnings := describe(t, saved)
			assert.Equal(t, want, rows, "%q", saved)
			assert.Empty(t, warnings, "%q", saved)
		}
	}
}

func TestTheHeaderFixesWhereAKeyEnds(t *testing.T) {
	for content, want := range map[string]string{
		"2 2\nhello 0.5 1.5\nWindows 10 2.5 3.5\n":          "hello[0.5 1.5]Windows 10[2.5 3.5]",
		"2 2\nWindows 10 Pro 0.5 1.5 \nWindows 11 2.5 3.5 ": "Windows 10 Pro[0.5 1.5]Windows 11[2.5 3.5]",
		"2 2\n  0.5 1.5\ncat 2.5 3.5\n":                     " [0.5 1.5]cat[2.5 3.5]",
		"3 1\ncat 2.5\n 0.5\n\t 1.5\n":                      "cat[2.5][0.5]\t[1.5]",
		"hello 0.5 1.5\nWindows 10 2.5 3.5\n  4.5 5\n":      "hello[0.5 1.5]Windows 10[2.5 3.5] [4.5 5]",
	} {
		rows, warnings := describe(t, content)
		assert.Equal(t, want, rows, "%q", content)
		assert.Empty(t, warnings, "%q", content)
	}
}

func floats(values ...float32) string {
	b, _ := binary.Append(nil, binary.LittleEndian, values)
	return string(b)
}

func TestWord2VecBinary(t *testing.T) {
	breaks := math.Float32frombits(0x3f0a200a) // its bytes are line feeds and a space
	for _, rowEnd := range []string{"\n", ""} {
		for _, first := range []float32{0.5, 0.1, breaks} {
			rows, warnings := describe(t, "2 2\n猫 "+floats(first, 0.7)+rowEnd+"dog "+floats(-0.1, 0.8)+rowEnd)
			assert.Equal(t, fmt.Sprintf("猫[%v 0.7]dog[-0.1 0.8]", first), rows)
			assert.Empty(t, warnings)
		}
	}
	rows, _ := describe(t, "1 1\na 0.25\n") // text that has the length of a binary row
	assert.Equal(t, "a[0.25]", rows)
}

func TestOddRowsOpenWithAWarning(t *testing.T) {
	for content, want := range map[string][2]string{
		"3 2\nab 1 2\nab 3 4\ncd 5 6\n":              {"ab[1 2]cd[5 6]", `line 3: the key "ab" repeats line 2: left out the later row`},
		"a 1 2\nb 3 4\n\na 5 6\nb 7 8":               {"a[1 2]b[3 4]", `line 4: the key "a" repeats line 1: left out the later row (and 1 more like it)`},
		"2 1\na " + floats(1) + "a " + floats(2):     {"a[1]", `word 2: the key "a" repeats word 1`},
		"3 1\ncaf\xc3 0.5\ncaf\xe4\xb8 1\ncafé 2\n":  {`caf\xc3[0.5]caf\xe4\xb8[1]café[2]`, `line 2: the key "caf\xc3" ends in mid-character`},
		"3 1\né 1\n\xffa 2\nü 3\n":                   {`é[1]\xffa[2]ü[3]`, `line 3: the key "\xffa" is not valid UTF-8`},
		"1 1\ncaf\xc3 " + floats(1):                  {`caf\xc3[1]`, "word 1: the key"},
		"2 2\nWeb 2.0 0.5 1.5\nb 3 4\n":              {"Web 2.0[0.5 1.5]b[3 4]", `line 2: took "Web 2.0" as a key`},
		"2 2\na 1 2 3\nb 3 4\n":                      {"a 1[2 3]b[3 4]", `line 2: took "a 1" as a key`},
		"w,x,y\na,,1.5\nb,2,NA\nc,3,\n":              {"a[NaN 1.5]b[2 NaN]c[3 NaN]", "line 2: read a missing value as NaN (and 2 more"},
		"Vectors,,\n\nword,0,1\na,1.5,2\nb,3,4\n":    {"a[1.5 2]b[3 4]", `line 1: left out "Vectors,,", which is above the table`},
		"# 2 of them\n2 2\na 1.5 2\nb 3 4\n":         {"a[1.5 2]b[3 4]", "line 1: left out"},
		"word,pos,0,1\na,noun,1.5,2\nb,noun,3,4\n":   {"a[1.5 2]b[3 4]", `left out column 2, "pos"`},
		"text,n,v\na,7,\"[1, 2]\"\nb,9,\"[3, 4]\"\n": {"a[1 2]b[3 4]", `left out column 2, "n"`},
		"w,x\n a,1\nb,2\n":                           {" a[1]b[2]", `line 2: kept the spaces around the key " a"`},
		"animal\t0\t1\ncat\t0.5\t1.5\n":              {"cat[0.5 1.5]", "line 1: took \"animal\\t0\\t1\" as column titles"},
	} {
		rows, warnings := describe(t, content)
		assert.Equal(t, want[0], rows, "%q", content)
		assert.Contains(t, warnings, want[1], "%q", content)
	}
}
