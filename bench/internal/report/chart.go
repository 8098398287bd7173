package report

import (
	"math"
	"slices"
)

// Chart plots series against a few settings, which are spaced evenly. With one
// setting it draws a bar for each series, and with more a line. The value axis
// starts at zero.
type Chart struct {
	Title, XLabel, YLabel string

	settings []string
	series   []series
}

type series struct {
	name   string
	values map[string]float64 // by setting
}

// Add plots one value. Series and settings appear in the order first added.
func (c *Chart) Add(seriesName, setting string, value float64) {
	if math.IsNaN(value) || math.IsInf(value, 0) {
		return
	}
	if !slices.Contains(c.settings, setting) {
		c.settings = append(c.settings, setting)
	}
	i := slices.IndexFunc(c.series, func(s series) bool { return s.name == seriesName })
	if i < 0 {
		i = len(c.series)
		c.series = append(c.series, series{name: seriesName, values: map[string]float64{}})
	}
	c.series[i].values[setting] = value
}

// AddReference is Add for a bound that the other series are measured against.
// It stays after them, so each has the same colour with or without it.
func (c *Chart) AddReference(seriesName, setting string, value float64) {
	c.Add(seriesName, setting, value)
	if i := slices.IndexFunc(c.series, func(s series) bool { return s.name == seriesName }); i >= 0 {
		reference := c.series[i]
		c.series = append(slices.Delete(c.series, i, i+1), reference)
	}
}
