package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// A display writes a command's warnings to standard error, and on a terminal a bar of
// its progress. It is safe for concurrent use.
type display struct {
	mu  sync.Mutex
	bar *progressbar.ProgressBar
}

// progress returns the callback that draws a bar of bytes. The bar goes when it is
// full, or when the command ends.
func (e *env) progress(label string) func(done, total int64) {
	out, ok := e.stderr.(*os.File)
	onTerminal := ok && term.IsTerminal(int(out.Fd()))
	return func(done, total int64) {
		if !onTerminal || total == 0 {
			return
		}
		e.display.mu.Lock()
		defer e.display.mu.Unlock()
		if e.display.bar == nil {
			e.display.bar = progressbar.NewOptions64(total,
				progressbar.OptionSetWriter(out),
				progressbar.OptionSetDescription(label),
				progressbar.OptionShowBytes(true),
				progressbar.OptionShowCount(),
				progressbar.OptionSetWidth(24),
				progressbar.OptionThrottle(80*time.Millisecond),
				progressbar.OptionClearOnFinish(),
			)
		}
		_ = e.display.bar.Set64(done) // a bar that cannot be drawn is no reason to stop
	}
}

// clearBar removes the bar, so that what follows starts on a clean line.
func (d *display) clearBar() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bar != nil {
		_ = d.bar.Clear()
	}
}

// warn prints a warning on a line of its own.
func (e *env) warn(text string) {
	e.display.clearBar()
	fmt.Fprintln(e.stderr, "tensorbop: warning:", flagNames.Replace(text))
}

// byteSize spells a number of bytes in decimal units.
func byteSize(n int64) string {
	if n < 1000 {
		return fmt.Sprintf("%d B", n)
	}
	size, units := float64(n)/1000, "kMGTPE"
	for size >= 999.95 {
		size, units = size/1000, units[1:]
	}
	return fmt.Sprintf("%.1f %cB", size, units[0])
}

// count spells a number of things.
func count[N int | int64](n N, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
