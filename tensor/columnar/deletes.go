package columnar

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	encoding "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/wire"
)

func parseKey[K key](text string) (k K, err error) {
	kind := "UTF-8"
	switch k := any(&k).(type) {
	case *int64:
		*k, err = strconv.ParseInt(text, 10, 64)
		kind = "an int64"
	case *uint64:
		*k, err = strconv.ParseUint(text, 10, 64)
		kind = "a uint64"
	case *wire.UUID:
		*k, err = wire.ParseUUID(text)
		kind = "a UUID"
	case *string:
		if *k = text; !utf8.ValidString(text) {
			err = store.ErrKey
		}
	}
	if err != nil {
		err = fmt.Errorf("%w: %.80q is not %s, as the table's keys are", store.ErrKey, text, kind)
	}
	return k, err
}

// A deleter finds the rows of the keys in one list.
type deleter[K key] struct {
	updater[K]
	absent      int64 // keys that the table does not have
	firstAbsent string
}

func (u updater[K]) findDeletes(ctx context.Context) error {
	d := deleter[K]{updater: u}
	for _, text := range u.deletes {
		if err := cmp.Or(ctx.Err(), d.delete(text)); err != nil {
			return err
		}
	}
	d.warnOfAbsent(u.table.Name())
	for _, location := range u.deleteFiles {
		src, err := folder.OpenFile(ctx, location)
		if err != nil {
			return err
		}
		d = deleter[K]{updater: u}
		err = errors.Join(d.readFile(ctx, src), src.Close())
		if err != nil {
			return fmt.Errorf("%s: %w", folder.Redact(location), err)
		}
		d.warnOfAbsent(folder.Redact(location))
	}
	return nil
}

func (d *deleter[K]) warnOfAbsent(file string) {
	if d.absent > 0 {
		d.warnf(file, "the table lacks %d of the keys to delete, such as %.80q", d.absent, d.firstAbsent)
	}
}

func rowOf[K key](keys *store.Keys, k K) (int64, error) {
	rows := [1]int64{store.Missing}
	if keys == nil {
		return rows[0], nil
	}
	err := store.FindRows(keys, rows[:], []K{k})
	return rows[0], err
}

func (d *deleter[K]) delete(text string) error {
	k, err := parseKey[K](text)
	if err != nil {
		return err
	}
	if change, err := rowOf(d.stagedKeys, k); err != nil {
		return err
	} else if change != store.Missing {
		return fmt.Errorf("%w: %.80q is to be deleted, and is also in %s: leave it out of one", store.ErrKey, text, d.changes.name)
	}
	row, err := rowOf(d.keys, k)
	if row != store.Missing {
		p := d.partOf(k)
		p.deleted = append(p.deleted, row)
	} else if d.absent++; d.absent == 1 {
		d.firstAbsent = text
	}
	return err
}

// has reports whether text is exactly a key of the table.
func (d *deleter[K]) has(text string) bool {
	k, err := parseKey[K](text)
	if err != nil {
		return false
	}
	row, err := rowOf(d.keys, k)
	return err == nil && row != store.Missing
}

// contextReader reads a source from its start.
type contextReader struct {
	ctx context.Context
	src source.Source
	at  int64
}

func (r *contextReader) Read(p []byte) (int, error) {
	if p = p[:min(int64(len(p)), r.src.Size()-r.at)]; len(p) == 0 {
		return 0, io.EOF
	}
	if err := r.src.ReadAt(r.ctx, p, r.at); err != nil {
		return 0, err
	}
	r.at += int64(len(p))
	return len(p), nil
}

// readFile deletes the key on each line. The text is UTF-8, or UTF-16 after a byte order mark.
func (d *deleter[K]) readFile(ctx context.Context, src source.Source) error {
	in := bufio.NewReaderSize(&contextReader{ctx: ctx, src: src}, 1<<20)
	lines := bufio.NewScanner(transform.NewReader(in, encoding.BOMOverride(transform.Nop)))
	lines.Buffer(nil, column.MaxKeySize+2)
	lines.Split(splitLines)
	number, first := 1, true
	for ; lines.Scan(); number++ {
		if err := d.deleteLine(lines.Text(), &first); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d: %w: it has over %d bytes", number, store.ErrKey, column.MaxKeySize)
	}
	return lines.Err()
}

// splitLines ends a line at LF, CR LF or CR.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	switch end := bytes.IndexAny(data, "\r\n"); {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0 || data[end] == '\r' && end+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	default:
		return end + 1, data[:end], nil
	}
}

// bare strips what editors and spreadsheets put around a lone cell.
func bare(line string) string {
	return strings.TrimFunc(line, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("\"',;\x1a\u200b\ufeff", r) })
}

// deleteLine takes a line as it is if that is a string key of the table. Otherwise it
// passes over an empty line and the column's title, and reads a number through spaces
// and quotes. It does not guess that a string means another string.
func (d *deleter[K]) deleteLine(line string, first *bool) error {
	text, isString := bare(line), d.keys.Kind() == store.StringKeys
	if isString && line != "" && d.has(line) {
		*first = false
		return d.delete(line)
	}
	if text == "" {
		return nil
	}
	isTitle := *first && (strings.EqualFold(text, d.key) || strings.EqualFold(text, "id") || strings.EqualFold(text, "key"))
	switch *first = false; {
	case isTitle && !d.has(text):
		return nil
	case strings.ContainsRune(line, 0):
		return fmt.Errorf("%w: it is not text in UTF-8, or in UTF-16 with a byte order mark", store.ErrKey)
	case !isString:
		if whole, ok := strings.CutSuffix(text, ".0"); ok && len(whole) <= 15 { // as pandas writes integers once one is null
			text = whole
		}
		return d.delete(text)
	}
	for _, cell := range append([]string{text}, strings.FieldsFunc(line, func(r rune) bool { return r == ',' || r == ';' || r == '\t' })...) {
		if d.has(bare(cell)) {
			return fmt.Errorf("%w: the table has no key %.80q, but has %.80q: give each key alone on its line, without quotes or spaces", store.ErrKey, line, bare(cell))
		}
	}
	return d.delete(line)
}
