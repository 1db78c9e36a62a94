package npy

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// header is a parsed dict such as
//
//	{'descr': '<f4', 'fortran_order': False, 'shape': (2, 3), }
type header struct {
	descr   string
	fortran bool
	shape   tensor.Shape
}

// A dictParser reads the few Python literals that a header holds. It keeps its
// first error, and takes nothing more after that.
type dictParser struct {
	rest string
	err  error
}

func parseDict(text string) (header, error) {
	var h header
	p, seen := dictParser{rest: text}, map[string]bool{}
	p.expect("{")
	for p.err == nil && !p.take("}") {
		key := p.text()
		p.expect(":")
		if seen[key] {
			p.fail("the key %q appears twice", key)
		}
		seen[key] = true
		p.value(key, &h)
		if !p.take(",") {
			p.expect("}")
			break
		}
	}
	if strings.Trim(p.rest, " \t\r\n\x00") != "" {
		p.wanted("the end")
	}
	for _, key := range []string{"descr", "fortran_order", "shape"} {
		if !seen[key] {
			p.fail("the key %q is missing", key)
		}
	}
	return h, p.err
}

func (p *dictParser) value(key string, h *header) {
	switch key {
	case "descr":
		if p.take("[") || p.take("(") {
			p.err = notTensor("a structured dtype (records with fields) is not a tensor: save each field as an array of its own")
		}
		h.descr = p.text()
	case "fortran_order":
		if h.fortran = p.take("True"); !h.fortran && !p.take("False") {
			p.wanted("True or False")
		}
	case "shape":
		h.shape = p.tuple()
	default:
		p.fail("unknown key %.40q", key)
	}
}

func (p *dictParser) tuple() tensor.Shape {
	shape := tensor.Shape{}
	p.expect("(")
	for p.err == nil && !p.take(")") {
		if len(shape) == format.MaxRank {
			p.fail("the shape has more than %d dimensions", format.MaxRank)
		}
		shape = append(shape, p.number())
		p.take("L") // Python 2 marked long integers
		if !p.take(",") {
			p.expect(")")
			break
		}
	}
	return shape
}

func (p *dictParser) number() int64 {
	p.take("")
	after := strings.TrimLeft(p.rest, "0123456789")
	n, err := strconv.ParseInt(p.rest[:len(p.rest)-len(after)], 10, 64)
	if err != nil {
		p.wanted("a dimension from 0 to 2^63-1")
	}
	p.rest = after
	return n
}

func (p *dictParser) text() string {
	p.take("u") // Python 2 marked Unicode strings
	for _, quote := range []string{"'", `"`} {
		if p.take(quote) {
			if text, after, closed := strings.Cut(p.rest, quote); closed {
				p.rest = after
				return text
			}
		}
	}
	p.wanted("a string")
	return ""
}

// take skips blanks, and then token if it is there.
func (p *dictParser) take(token string) (found bool) {
	if p.err == nil {
		p.rest, found = strings.CutPrefix(strings.TrimLeft(p.rest, " \t\r\n"), token)
	}
	return found
}

func (p *dictParser) expect(token string) {
	if !p.take(token) {
		p.wanted(strconv.Quote(token))
	}
}

func (p *dictParser) wanted(what string) { p.fail("expected %s at %.24q", what, p.rest) }

func (p *dictParser) fail(cause string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf("bad npy header: %s", fmt.Sprintf(cause, args...))
	}
}
