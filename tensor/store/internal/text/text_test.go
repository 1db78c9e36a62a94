package text_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/formattest"
	"github.com/tensorbop/tensorbop/tensor/store/internal/text"
)

var (
	keys   = []string{"GGUF", "New York", "一上", "😀", "\u00a0", "مرحبا", "42", "#", "nan"}
	utf16  = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	others = map[string]encoding.Encoding{
		"UTF-8": unicode.UTF8, "UTF-8 BOM": unicode.UTF8BOM,
		"UTF-16LE BOM": utf16, "UTF-16LE": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE BOM": unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "UTF-16BE": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE BOM": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), "UTF-32BE": utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
	}
)

func encode(t testing.TB, e encoding.Encoding, s string) string {
	s, err := e.NewEncoder().String(s)
	require.NoError(t, err)
	return s
}

// asSaved calls check with lines in each way that people save them.
func asSaved(t *testing.T, lines []string, check func(content []byte, how string)) {
	for name, e := range others {
		for _, ending := range []string{"\n", "\r\n", "\r", "\r\r\n", " \t\n "} {
			for _, tail := range []string{"", ending, ending + "  " + ending + ending, ending + "\x1a"} {
				check([]byte(encode(t, e, strings.Join(lines, ending)+tail)), fmt.Sprintf("%s %q %q", name, ending, tail))
			}
		}
	}
}

func readKeys(r io.Reader) (all []string, err error) {
	for key, err := range text.ReadKeys(r) {
		if err != nil {
			return all, err
		}
		all = append(all, key)
	}
	return all, nil
}

func TestTablesAsPeopleSaveThem(t *testing.T) {
	for _, row := range []string{"%s %d -0.5 1E-2", "%s\t%d\t-.5\t0.01", "%s\t%d -5e-1 +0.010", "%s   %d.0  -0.5  0.01", `"%s" %d -0.5 0.01`, "\"%s\"\t\"%d\"\t\"-0.5\"\t\"0.01\""} {
		lines := []string{fmt.Sprint(len(keys), " 3")}
		want := tensor.Tensor{Name: "t", DType: tensor.F32, Shape: tensor.Shape{int64(len(keys)), 3}}
		for i, key := range keys {
			lines = append(lines, fmt.Sprintf(row, key, i))
			want.Data, _ = binary.Append(want.Data, binary.LittleEndian, []float32{float32(i), -0.5, 0.01})
		}
		check := func(content []byte, how string) {
			require.True(t, text.Detect(content), how)
			c, err := formattest.Read(text.Read, content, formattest.Options())
			require.NoError(t, err, how)
			require.Equal(t, []tensor.Tensor{want}, c.Tensors, how)
			require.Equal(t, keys, c.Keys, how)
		}
		asSaved(t, lines, check)
		asSaved(t, lines[1:], check)
	}
}

func TestQuotesAreKeptUnlessEveryKeyHasThem(t *testing.T) {
	for content, want := range map[string][]string{
		`"a" 1` + "\n" + `" 2`:      {`"a"`, `"`},
		`"a" 1` + "\n" + `"b""c" 2`: {"a", `b"c`},
	} {
		c, err := formattest.Read(text.Read, []byte(content), formattest.Options())
		require.NoError(t, err)
		require.Equal(t, want, c.Keys)
	}
}

func TestValuesRoundAsStrconvDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	values := []string{"-0.0", ".5", "5.", "16777217.0", "16777219.0", "0.000000000000001", "1.0000000596046448"}
	for range 20_000 { // at or near the middle between two float32s, where rounding twice goes wrong
		low := float32(random.NormFloat64() * math.Pow10(random.IntN(8)-2))
		middle := (float64(low) + float64(math.Nextafter32(low, 1e30))) / 2
		values = append(values, strconv.FormatFloat(middle, 'f', 1+random.IntN(16), 64))
	}
	c, err := formattest.Read(text.Read, []byte("key "+strings.Join(values, " ")), formattest.Options())
	require.NoError(t, err)
	for i, value := range values {
		want, err := strconv.ParseFloat(value, 32)
		require.NoError(t, err)
		require.Equal(t, math.Float32bits(float32(want)), binary.LittleEndian.Uint32(c.Tensors[0].Data[4*i:]), value)
	}
}

func BenchmarkRead(b *testing.B) {
	var table []byte
	for row := range 1000 {
		table = fmt.Appendf(table, "\nword%d", row)
		for range 300 {
			table = fmt.Appendf(table, " %.5f", rand.NormFloat64())
		}
	}
	b.SetBytes(int64(len(table)))
	for b.Loop() {
		_, err := formattest.Read(text.Read, table, formattest.Options())
		require.NoError(b, err)
	}
}

func TestLookupByKey(t *testing.T) {
	f, err := formattest.Open(t, "vectors.vec", []byte("\nGGUF\t1\t2\n\nroute 66\t-inf\t1e-50\n"))
	require.NoError(t, err)
	table, err := f.Table("vectors")
	require.NoError(t, err)
	row, found, err := store.Lookup(table, "route 66")
	require.True(t, found)
	require.NoError(t, err)
	values, err := tensor.View[float32](row)
	require.NoError(t, err)
	require.Equal(t, []float32{float32(math.Inf(-1)), 0}, values)
}

func TestBadTablesNameTheLineAndCause(t *testing.T) {
	for content, cause := range map[string]string{
		"a 1 2\nb 3\n":                                `line 2: the row of "b" has 1 values, not the 2 that line 1 sets`,
		"2 2\na 1 2 3\nb 3 4 5\n":                     `line 2: the row of "a", like every row, has more values than the 2 that line 1 sets`,
		"a 1 2\n3 4\n":                                `line 2: the row of "3" has 1 values`,
		"a\t1\t2\nroute 66\t1\n":                      `line 2: the row of "route 66" has 1 values`,
		"a 1 2\nb 3 4 c 5 6\n":                        `line 2: value 3, "c", is not a number`,
		"3 2\na 1 2\nb 3 4\n":                         "line 1: the header announces 3 rows, but the file has 2",
		"1 2\na 1 2\nb 3 4\n":                         "line 1: the header announces 1 rows, but the file has 2",
		"1 2000000000\na 1 2\n":                       "line 2: the row",
		"a 1,5 2\nb 3 4.5\n":                          `line 1: the value "1,5" has a comma, and line 2 has a value with a point`,
		"a\t1,234\t2\n":                               `line 1: the comma in "1,234" may mark decimals or thousands`,
		"a;1.234,5;2\nb;3;4\n":                        `line 1: value 1, "1.234,5", is not a number`,
		"a −1 2\n":                                    `line 1: value 1, "−1", is not a number`,
		"a,1,2\nb,3,4\nc,5\n":                         `line 3: the row of "c" has 2 cells, not the 3 that line 1 sets`,
		"a,1,2\nb,3,4\nc,5,6,7\n":                     `line 3: the row of "c" has 4 cells`,
		"a,x,2.5\nb,3,4\nc,5,6\n":                     `line 1: value 1, "x", is not a number`,
		"a,1,2\nb,3,4\n\"c,5,x\nd,7,8\n":              `line 3: a quote in`,
		"w,v\na,[1. 2. ... 3.]\n":                     `what numpy prints in place of most of a long array`,
		"2 1\ncaf\xe9s 1\nb 2\n":                      "line 2: the key \"caf\\xe9s\" is not valid Unicode",
		"a 1 2\nword x y\n":                           `line 2: "word x y" has no values`,
		"a 1 2\nb 1e39 4\n":                           `line 2: value 1, "1e39", is too large`,
		"a 1 2\ncaf\xe9 3 4\n":                        "line 2: the key \"caf\\xe9\" is not valid Unicode",
		"1.5 2 3\n-4 5 6\n":                           `line 1: the rows start with values such as "1.5"`,
		"2 1\na \x00\x00\x80\x3f\nbbb \x00":           "word 2 of 2 in word2vec's binary format: cut short",
		"9 1\na \x00\x00\x80\x3f\n":                   "cut short: the header of this word2vec binary file announces 9 rows",
		"1 1\na \x00\x00\x80\x3f\nb \x00\x00\x80\x3f": "7 bytes follow the 1 rows",
		"just some prose\n":                           "not a tbop",
	} {
		_, err := formattest.Open(t, "bad.txt", []byte(content))
		assert.ErrorContains(t, err, cause, "%q", content)
	}
}

func TestTableLimits(t *testing.T) {
	content := []byte("a 1 2\r\nb 3 4\r\n")
	const size = 2 * (64 + 1 + 8)
	_, err := formattest.Open(t, "t.txt", content, store.WithMaxDecodedSize(size), store.WithMaxHeaderSize(5))
	require.NoError(t, err)
	_, err = formattest.Open(t, "t.txt", content, store.WithMaxDecodedSize(size-1))
	require.ErrorContains(t, err, "WithMaxDecodedSize")
	_, err = formattest.Open(t, "t.txt", content, store.WithMaxHeaderSize(4))
	require.ErrorContains(t, err, "WithMaxHeaderSize")
}

func TestSharedFiles(t *testing.T) {
	formattest.MatchExpected(t, testenv.Shared(t, "tensors"), []string{".txt", ".nodims"})
}

func TestKeyFilesAsPeopleSaveThem(t *testing.T) {
	for _, want := range [][]string{keys, {"一", "上一", "一一"}, {"only"}} {
		asSaved(t, want, func(content []byte, how string) {
			got, err := readKeys(iotest.OneByteReader(bytes.NewReader(content)))
			require.NoError(t, err, how)
			require.Equal(t, want, got, how)
		})
	}
}

func TestBadKeyFilesNameTheLineAndCause(t *testing.T) {
	longest := strings.Repeat("k", 1<<16-1)
	for content, cause := range map[string]string{
		"a\n\nb\n":                             "line 2: it is blank",
		"a\nb\t7\n":                            "line 2: \"b\\t7\" holds a tab",
		"a\nb\rc\n":                            "line 2: the key \"b\\rc\" holds a line break",
		"a\ncaf\xe9\n":                         "line 2: the key \"caf\\xe9\" is not valid Unicode",
		"first\nb\x00\nthird\n":                "line 2: the key \"b\\x00\" holds a zero byte",
		encode(t, utf16, "a\nb") + "\x00\xd8":  "line 2: the key \"b\\xff\" is not valid Unicode",
		encode(t, utf16, "a\nb") + "c":         "line 2: the key \"b\\xff\" is not valid Unicode",
		longest + "\n" + longest + "k":         "line 2: the key is over the format's limit",
		"a\n" + strings.Repeat(longest, 3)[1:]: "line 2: the key is over the format's limit",
	} {
		got, err := readKeys(strings.NewReader(content))
		require.ErrorContains(t, err, cause)
		require.Len(t, got, 1)
	}
}

func TestReadErrorIsNotTheEnd(t *testing.T) {
	failure := errors.New("disk failed")
	for _, start := range []string{"", strings.Repeat("key\n", 2000) + "ke", encode(t, utf16, strings.Repeat("key\n", 2000)+"ke")} {
		got, err := readKeys(io.MultiReader(strings.NewReader(start), iotest.ErrReader(failure)))
		require.ErrorIs(t, err, failure)
		require.NotContains(t, got, "ke")
	}
}

func FuzzRead(f *testing.F) {
	formattest.Fuzz(f, text.Detect, text.Read,
		[]byte("2 2\na 1 2\nb c -3e1 nan\n"), []byte("a\t1\r\n7\t2"), []byte(encode(f, utf16, "😀 1\r語 2\r")),
		[]byte(",word,0,1\n0,\"a\n\"\"\",0.5,\n1,b,1,2\n"), []byte("T;;\n\"\";\"V1\"\n\"a\";1,5\nb;NA"), []byte("w\tv\na\t[1, 2]\n"), []byte("2 1\n  1.5\na 2 3.5\n"))
}

func FuzzReadBinary(f *testing.F) {
	formattest.Fuzz(f, text.DetectBinary, text.ReadBinary, []byte("2 1\na \x00\x00\x80\x3f\nb\xc3 \x00\x00\x80\x3f"))
}

func FuzzReadKeys(f *testing.F) {
	f.Add([]byte("\ufeffa \r\nb\r\n\r\n"))
	f.Add([]byte(encode(f, utf16, "😀\n語")))
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := readKeys(bytes.NewReader(data))
		for _, key := range got {
			require.True(t, key != "" && utf8.ValidString(key) && !strings.ContainsAny(key, "\r\n\t\x00"))
		}
		inPieces, piecesErr := readKeys(iotest.OneByteReader(bytes.NewReader(data)))
		require.Equal(t, got, inPieces)
		require.Equal(t, err, piecesErr)
	})
}
