package report

import (
	"bytes"
	"fmt"
	"html"
	"slices"
)

const (
	blue      = "#1f6feb"
	grey      = "#6e7781"
	lightGrey = "#c5ccd3"

	chartWidth = 760.0
	titleSpace = 44.0
	rowHeight  = 22.0
)

// canvas is an SVG with a background of its own, so that it reads on a dark page too.
type canvas struct{ bytes.Buffer }

func newCanvas(title string, height float64) *canvas {
	c := new(canvas)
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" width="%g" height="%g" viewBox="0 0 %[1]g %[2]g" `+
		`font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">`+"\n", chartWidth, height)
	c.rect(0, 0, chartWidth, height, "#fff")
	c.text(16, 26, `font-size="16" font-weight="bold"`, title)
	return c
}

func (c *canvas) text(x, y float64, attributes, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(text))
}

func (c *canvas) rect(x, y, width, height float64, fill string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, width, height, fill)
}

func (c *canvas) finish() []byte { return append(c.Bytes(), "</svg>\n"...) }

type bar struct {
	label        string
	value        float64
	note, colour string
}

// A panel is bars on one scale, from zero.
type panel struct {
	title string
	bars  []bar
}

func (p panel) height() float64 { return float64(len(p.bars)+1)*rowHeight + 12 }

func barChart(title string, columns int, panels []panel) []byte {
	tops := []float64{titleSpace}
	for row := range slices.Chunk(panels, columns) {
		height := 0.0
		for _, p := range row {
			height = max(height, p.height())
		}
		tops = append(tops, tops[len(tops)-1]+height)
	}
	c := newCanvas(title, tops[len(tops)-1])
	width := chartWidth / float64(columns)
	for i, p := range panels {
		left, y := float64(i%columns)*width, tops[i/columns]
		if p.title != "" {
			c.text(left+16, y+14, `font-weight="bold"`, p.title)
			y += rowHeight
		}
		var longest, labels, notes float64
		for _, b := range p.bars {
			longest = max(longest, b.value)
			labels, notes = max(labels, 7.2*float64(len(b.label))), max(notes, 7.2*float64(len(b.note)))
		}
		start := left + 24 + labels
		for _, b := range p.bars {
			length := b.value / longest * (width - labels - notes - 48)
			c.text(start-8, y+14, `text-anchor="end"`, b.label)
			c.rect(start, y+2, length, rowHeight-6, b.colour)
			c.text(start+length+6, y+14, "", b.note)
			y += rowHeight
		}
	}
	return c.finish()
}

type line struct {
	label, colour string
	percent       []float64 // one for each tick
}

func lineChart(title, axis string, ticks []string, lines []line) []byte {
	const left, right, top, bottom, most = 60.0, chartWidth - 40, 70.0, 290.0, 125.0
	x := func(i int) float64 { return left + float64(i)*(right-left)/float64(max(len(ticks)-1, 1)) }
	y := func(percent float64) float64 { return bottom - min(percent, most)/most*(bottom-top) }
	c := newCanvas(title, bottom+56)
	for percent := 0.0; percent <= most; percent += 25 {
		c.rect(left, y(percent), right-left, 1, lightGrey)
		c.text(left-8, y(percent)+4, `text-anchor="end"`, fmt.Sprintf("%g%%", percent))
	}
	for i, tick := range ticks {
		c.text(x(i), bottom+20, `text-anchor="middle"`, tick)
	}
	c.text((left+right)/2, bottom+42, `text-anchor="middle"`, axis)
	for n, l := range lines {
		fmt.Fprintf(c, `<polyline fill="none" stroke="%s" stroke-width="2.5" points="`, l.colour)
		for i, percent := range l.percent {
			fmt.Fprintf(c, "%.1f,%.1f ", x(i), y(percent))
		}
		c.WriteString("\"/>\n")
		c.rect(left+float64(n)*130, titleSpace+4, 22, 3, l.colour)
		c.text(left+float64(n)*130+28, titleSpace+10, "", l.label)
	}
	return c.finish()
}
