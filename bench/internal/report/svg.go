package report

import (
	"fmt"
	"html"
	"math"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The layout of a chart. Lengths are in the SVG's units.
const (
	width        = 480
	left, right  = 64, 466
	top, bottom  = 36, 250
	legendTop    = 308
	legendRow    = 18
	letterWidth  = 7
	roughSteps   = 5
	maxXLabels   = 12
	markerRadius = 4
)

// Okabe and Ito's colours, which readers with colour blindness can tell apart.
// Markers differ too, since lines often lie on top of each other.
var (
	colours = []string{"#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#333333"}
	markers = []string{
		"m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", "m-4-4h8v8h-8z", "m0-5l5 9h-10z",
		"m0-5l5 5l-5 5l-5-5z", "m0 5l5-9h-10z", "m-4-4l8 8m0-8l-8 8",
	}
)

type canvas struct {
	strings.Builder
	ceiling float64 // the value at the top of the plot
}

func (v *canvas) printf(format string, args ...any) { fmt.Fprintf(v, format+"\n", args...) }
func (v *canvas) y(value float64) float64           { return bottom - (bottom-top)*value/v.ceiling }

func (v *canvas) text(x, y float64, anchor, text string) {
	v.printf(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, escape(text))
}

func (v *canvas) marker(series int, x, y float64, tip string) {
	v.printf(`<path d="M%.1f %.1f%s" fill="none" stroke="%s" stroke-width="1.6"><title>%s</title></path>`,
		x, y, markers[series%len(markers)], colour(series), escape(tip))
}

func colour(series int) string { return colours[series%len(colours)] }

// escape also replaces control characters, which XML forbids.
func escape(text string) string {
	return html.EscapeString(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return utf8.RuneError
		}
		return r
	}, text))
}

// SVG returns the chart as a document that stands alone or inside a page.
func (c Chart) SVG() string {
	var v canvas
	c.drawAxes(&v)
	height := legendTop - legendRow
	if len(c.settings) == 1 {
		c.drawBars(&v)
	} else {
		c.drawLines(&v)
		height = c.drawLegend(&v)
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %[1]d %[2]d" width="%[1]d" height="%[2]d" role="img" aria-label="%[3]s" font-family="system-ui, sans-serif" font-size="12" fill="#1c2430">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%[4]d" y="20" font-size="14" font-weight="600">%[3]s</text>
%[5]s</svg>
`, width, height, escape(c.Title), left, v.String())
}

func (c Chart) drawAxes(v *canvas) {
	highest := 0.0
	for _, s := range c.series {
		for _, value := range s.values {
			highest = max(highest, value)
		}
	}
	step := roundStep(highest / roughSteps)
	steps := int(highest*1.04/step) + 1 // leaves room for a bar's label
	v.ceiling = step * float64(steps)
	for i := range steps + 1 {
		value := step * float64(i)
		v.printf(`<path d="M%d %.1fH%d" stroke="#dde2e9"/>`, left, v.y(value), right)
		v.text(left-6, v.y(value)+4, "end", short(value))
	}
	v.printf(`<text transform="translate(14 %d) rotate(-90)" text-anchor="middle">%s</text>`, (top+bottom)/2, escape(c.YLabel))
}

// roundStep returns the least of 1, 2 or 5 times a power of ten that is at least rough.
func roundStep(rough float64) float64 {
	if rough <= 0 {
		return 1
	}
	power := math.Pow(10, math.Floor(math.Log10(rough)))
	for _, factor := range []float64{1, 2, 5} {
		if factor*power >= rough {
			return factor * power
		}
	}
	return 10 * power
}

// short writes a value with about three significant digits.
func short(value float64) string {
	switch {
	case value >= 1e6:
		return short(value/1e6) + "M"
	case value >= 1e4:
		return short(value/1e3) + "k"
	case value >= 100:
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 3, 64)
}

// centre returns the middle of the ith of n equal columns of the plot.
func centre(i, n int) float64 { return left + (right-left)*(float64(i)+0.5)/float64(n) }

func (c Chart) drawBars(v *canvas) {
	barWidth := min(64, 0.7*(right-left)/float64(len(c.series)))
	for i, s := range c.series {
		x, value := centre(i, len(c.series)), s.values[c.settings[0]]
		v.printf(`<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`,
			x-barWidth/2, v.y(value), barWidth, bottom-v.y(value), colour(i))
		v.text(x, v.y(value)-4, "middle", short(value))
		v.text(x, bottom+17, "middle", s.name)
	}
}

func (c Chart) drawLines(v *canvas) {
	for i := 0; i < len(c.settings); i += 1 + (len(c.settings)-1)/maxXLabels {
		v.text(centre(i, len(c.settings)), bottom+17, "middle", c.settings[i])
	}
	v.text((left+right)/2, bottom+36, "middle", c.XLabel)
	for n, s := range c.series {
		var points []string
		for i, setting := range c.settings {
			if value, ok := s.values[setting]; ok {
				x, y := centre(i, len(c.settings)), v.y(value)
				points = append(points, fmt.Sprintf("%.1f,%.1f", x, y))
				v.marker(n, x, y, fmt.Sprintf("%s at %s: %s", s.name, setting, short(value)))
			}
		}
		v.printf(`<polyline points="%s" fill="none" stroke="%s" stroke-width="1.8"/>`, strings.Join(points, " "), colour(n))
	}
}

// drawLegend returns the height that the chart needs.
func (c Chart) drawLegend(v *canvas) int {
	x, y := left, legendTop
	for n, s := range c.series {
		entry := 6*markerRadius + letterWidth*utf8.RuneCountInString(s.name)
		if x > left && x+entry > width {
			x, y = left, y+legendRow
		}
		v.marker(n, float64(x), float64(y-markerRadius), s.name)
		v.text(float64(x+2*markerRadius), float64(y), "start", s.name)
		x += entry
	}
	return y + legendRow
}
