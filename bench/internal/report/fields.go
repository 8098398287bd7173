package report

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// maxValues bounds the values that SettingsOf lists for one setting.
const maxValues = 12

// DataOf lists structs unrounded, under their JSON names, so that data.csv and
// --json say the same.
func DataOf[Result any](results []Result) (t Table) {
	for _, r := range results {
		var names, values []string
		for _, f := range fields(reflect.ValueOf(r)) {
			names = append(names, f.Name)
			values = append(values, f.Value)
		}
		t.Header = names
		t.Add(values...)
	}
	return t
}

// SettingsOf lists each field of some structs with the values that it took.
func SettingsOf[Settings any](runs []Settings) (facts []Fact) {
	data := DataOf(runs)
	for column, name := range data.Header {
		var values []string
		for _, row := range data.Rows {
			if !slices.Contains(values, row[column]) {
				values = append(values, row[column])
			}
		}
		if len(values) > maxValues {
			values = append(values[:maxValues], "and others")
		}
		facts = append(facts, Fact{name, strings.Join(values, ", ")})
	}
	return facts
}

// fields leaves out what has no JSON name, and nil pointers.
func fields(of reflect.Value) (facts []Fact) {
	for _, field := range reflect.VisibleFields(of.Type()) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		value := reflect.Indirect(of.FieldByIndex(field.Index))
		if name != "" && name != "-" && value.IsValid() {
			facts = append(facts, Fact{name, fmt.Sprint(value)})
		}
	}
	return facts
}
