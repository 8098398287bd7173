// Package progress draws a progress bar, on a terminal only.
package progress

import (
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// Bar is safe for concurrent use. A nil Bar draws nothing.
type Bar struct{ bar *progressbar.ProgressBar }

// IsTerminal reports whether a person watches w.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// New returns a bar that counts to total, or spins if total is -1.
func New(w io.Writer, label string, total int64) *Bar { return start(w, label, total, false) }

// NewBytes is New for a count of bytes; it also shows their rate.
func NewBytes(w io.Writer, label string, total int64) *Bar { return start(w, label, total, true) }

func start(w io.Writer, label string, total int64, bytes bool) *Bar {
	if total == 0 || !IsTerminal(w) {
		return nil
	}
	return &Bar{progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(w),
		progressbar.OptionSetDescription(label),
		progressbar.OptionShowBytes(bytes),
		progressbar.OptionUseIECUnits(true),
		progressbar.OptionSetWidth(24),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(),
	)}
}

// Add advances the bar. A failure to draw is no reason to stop the work.
func (b *Bar) Add(n int64) {
	if b != nil {
		_ = b.bar.Add64(n)
	}
}

// Write advances the bar by len(p), for use with io.TeeReader.
func (b *Bar) Write(p []byte) (int, error) {
	b.Add(int64(len(p)))
	return len(p), nil
}

// Close erases the bar.
func (b *Bar) Close() {
	if b != nil {
		_ = b.bar.Finish()
	}
}
