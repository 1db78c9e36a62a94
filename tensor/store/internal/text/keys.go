package text

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/tensorbop/tensorbop/tensor/store/internal/keyindex"
)

// ReadKeys yields the keys of a file that has one on each line, in bounded
// memory. Key i is on line i+1: blank lines are allowed only at the end. Spaces
// and tabs around a key are dropped. An error names its line, and comes last.
func ReadKeys(r io.Reader) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		in := newLines(r, 2*keyindex.MaxKeySize)
		for want := 1; in.nextFilled(); want++ {
			if err := checkLine(in, want); err != nil {
				yield("", atLine(want, err))
				return
			}
			if !yield(strings.Clone(in.text), nil) {
				return
			}
		}
		if err := in.err(errLongKey); err != nil {
			yield("", err)
		}
	}
}

var errBlank = errors.New("it is blank, and every row needs a key")

func checkLine(in *lines, want int) error {
	switch {
	case in.number != want:
		return errBlank
	case strings.Contains(in.text, "\t"):
		return fmt.Errorf("%.60q holds a tab: a key file has one column", in.text)
	case strings.ContainsAny(in.text, "\r\n"):
		return errLineBreak(in.text)
	}
	return checkKey(in.text)
}
