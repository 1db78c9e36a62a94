package syntax

import (
	"slices"
	"strings"
)

// Comments are those around a declaration, without their markers.
type Comments struct {
	Detached []string // groups above it that a blank line parts from it
	Leading  string
	Trailing string
}

// CommentsOf returns the comments around a declaration.
func (f *File) CommentsOf(d *Decl) Comments {
	var c Comments
	_, groups := f.commentsBefore(d.First)
	for _, group := range groups[:len(groups)-1] {
		c.Detached = append(c.Detached, f.commentText(group))
	}
	c.Leading = f.commentText(groups[len(groups)-1])
	trailing, _ := f.commentsBefore(min(d.Last+1, len(f.Tokens)-1))
	c.Trailing = f.commentText(trailing)
	return c
}

// commentsBefore splits the comments before a token into those that end the line of the token before,
// and groups that blank lines separate. The last group touches the token, and may be empty.
func (f *File) commentsBefore(token int) (trailing []Span, groups [][]Span) {
	t := &f.Tokens[token]
	comments, end := t.Comments, 0
	breaks := func(to int) int { return strings.Count(f.Source.Text[end:to], "\n") }
	if token > 0 {
		end = f.Tokens[token-1].End
		if len(comments) > 0 && (breaks(t.Off) > 0 || t.Kind == EOF) {
			for len(comments) > 0 && breaks(comments[0].Off) == 0 {
				trailing, end, comments = append(trailing, comments[0]), comments[0].End, comments[1:]
			}
		}
	}
	var group []Span
	for _, c := range comments {
		if len(group) > 0 && breaks(c.Off) > 1 {
			groups, group = append(groups, group), nil
		}
		group, end = append(group, c), c.End
	}
	if len(group) > 0 && breaks(t.Off) > 1 {
		groups, group = append(groups, group), nil
	}
	return trailing, append(groups, group)
}

// doc returns the documentation that stands directly above a token.
func (f *File) doc(token int) string {
	if len(f.Tokens[token].Comments) == 0 {
		return ""
	}
	_, groups := f.commentsBefore(token)
	return f.commentText(slices.DeleteFunc(groups[len(groups)-1], func(c Span) bool {
		text := f.Source.Slice(c)
		isDoc := strings.HasPrefix(text, "///") && !strings.HasPrefix(text, "////") || strings.HasPrefix(text, "/**")
		return !isDoc
	}))
}

func (f *File) commentText(comments []Span) string {
	var lines []string
	add := func(line string) { lines = append(lines, strings.TrimRight(strings.TrimPrefix(line, " "), " \t")) }
	for _, c := range comments {
		text := f.Source.Slice(c)
		if strings.HasPrefix(text, "//") {
			add(strings.TrimPrefix(text[2:], "/"))
			continue
		}
		for line := range strings.SplitSeq(text[2:len(text)-2], "\n") {
			add(strings.TrimPrefix(strings.TrimLeft(line, " \t"), "*"))
		}
	}
	return strings.Trim(strings.Join(lines, "\n"), "\n")
}
