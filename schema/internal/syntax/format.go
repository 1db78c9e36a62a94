package syntax

import (
	"slices"
	"strings"
)

const indentation = "    "

// printer lays out a file's tokens and comments, all of them and in their order.
type printer struct {
	*File
	out   strings.Builder
	depth int
	end   int // of the last token or comment, in the source
}

// Format returns a file that parsed without errors in the standard layout.
func Format(f *File) string {
	p := printer{File: f}
	for i := range f.Tokens {
		p.token(i)
	}
	return p.out.String()
}

// gap counts the line breaks in the source between the last thing printed and an offset.
func (p *printer) gap(to int) int { return strings.Count(p.Source.Text[p.end:to], "\n") }

func (p *printer) token(i int) {
	t := &p.Tokens[i]
	previous := ""
	if i > 0 {
		previous = p.Tokens[i-1].Text
	}
	closing := t.Text == "}"
	opensLine := t.Starts || t.Kind == EOF || closing && (previous != "{" || len(t.Comments) > 0)
	depth := p.depth
	if !opensLine {
		depth++ // only a comment can break the line here, and what follows it is a continuation
	}

	// The first new line is at most this far down, and at least that far.
	most, least := 2, 1
	if previous == "{" || !opensLine {
		most = 1
	} else if p.depth == 0 && p.endsBody(i-1) {
		least = 2
	}
	fresh := true // no new line has begun since the token before
	newLine := func(gap, depth int) {
		if p.out.Len() > 0 {
			p.out.WriteString("\n\n"[:min(max(gap, least), most)] + strings.Repeat(indentation, depth))
		}
		fresh, least = false, 1
		if opensLine {
			most = 2
		}
	}

	leading := i == 0 || t.Starts && p.gap(t.Off) == 0 // such comments belong to t, not to the end of a line
	for _, c := range t.Comments {
		if gap := p.gap(c.Off); gap > 0 || fresh && leading {
			newLine(gap, depth)
		} else {
			p.out.WriteByte(' ')
		}
		p.comment(c, depth)
	}

	switch gap := p.gap(t.Off); {
	case t.Kind == EOF:
		most = 1
		newLine(1, 0)
	case closing:
		if p.depth--; opensLine {
			most = 1
			newLine(1, p.depth)
		}
	case opensLine && (fresh || gap > 0), gap > 0 && len(t.Comments) > 0:
		newLine(gap, depth)
	case len(t.Comments) > 0 && !strings.Contains(";,)", t.Text), p.spaced(i):
		p.out.WriteByte(' ')
	}
	p.out.WriteString(t.Text)
	if p.end = t.End; t.Text == "{" {
		p.depth++
	}
}

func (p *printer) endsBody(i int) bool {
	return i > 0 && (p.Tokens[i].Text == "}" || p.Tokens[i].Text == ";" && p.Tokens[i-1].Text == "}")
}

// comment prints a comment, and lines up the stars down the side of a block.
func (p *printer) comment(c Span, depth int) {
	lines := strings.Split(p.Source.Slice(c), "\n")
	starred := !slices.ContainsFunc(lines[1:], func(line string) bool { return !strings.HasPrefix(strings.TrimLeft(line, " \t"), "*") })
	for i, line := range lines {
		if i > 0 {
			p.out.WriteByte('\n')
			if starred {
				line = strings.Repeat(indentation, depth) + " " + strings.TrimLeft(line, " \t")
			}
		}
		p.out.WriteString(strings.TrimRight(line, " \t"))
	}
	p.end = c.End
}

// spaced reports whether a space stands between a token and the one before it.
func (p *printer) spaced(i int) bool {
	previous := &p.Tokens[i-1]
	if previous.Unary || previous.Kind == Punct && strings.Contains("([.@#", previous.Text) {
		return false
	}
	switch p.Tokens[i].Text {
	case ";", ",", ")", "]", ".", "!", "?":
		return false
	case ":":
		return i > 1 && p.Tokens[i-2].Text == "enum" && previous.Kind == Word
	case "(":
		return previous.Kind != Word
	case "[":
		return previous.Text == "in"
	}
	return true
}
