package trace

// meaning is what a column holds.
type meaning uint8

const (
	ignored meaning = iota
	number          // not used, but it tells formats apart
	volume
	operation
	offset
	length
	txnNumber
	nodeNumber
	recordNumber
	meaningCount
)

// needed reports whether a request cannot be read without the column.
func (m meaning) needed() bool { return m != ignored && m != number }

type column struct {
	name    string
	meaning meaning
}

// layout describes a format of one request a line.
type layout struct {
	name                   string
	columns                []column
	offsetUnit, lengthUnit uint64   // in bytes
	reads, writes          []string // the words for the operations, in lower case
	marker                 string   // a line that is no request
	extensible             bool     // further columns may follow
}

var readWords, writeWords = []string{"r", "read"}, []string{"w", "write"}

// savedLayout is the format that Save writes.
var savedLayout = layout{
	name:       "tarn",
	columns:    []column{{"txn", txnNumber}, {"node", nodeNumber}, {"page", offset}, {"record", recordNumber}, {"access", operation}},
	offsetUnit: pageSize, lengthUnit: pageSize, reads: []string{"read"}, writes: []string{"update"},
}

var layouts = []layout{
	{name: "pages", columns: []column{{"page", offset}}, offsetUnit: pageSize, lengthUnit: pageSize, marker: "*"},
	{name: "arc", columns: []column{{"first", offset}, {"count", length}, {"ignored", number}, {"request", number}},
		offsetUnit: pageSize, lengthUnit: pageSize},
	{name: "cloudphysics", columns: []column{{"version", number}, {"time", ignored}, {"op", operation}, {"size", length}, {"lbn", offset}},
		offsetUnit: sectorSize, lengthUnit: 1, // the operations are SCSI's
		reads: []string{"28", "08", "8", "88", "a8"}, writes: []string{"2a", "0a", "a", "8a", "aa"}},
	{name: "msr", columns: []column{{"timestamp", ignored}, {"hostname", volume}, {"disknumber", volume}, {"type", operation},
		{"offset", offset}, {"size", length}, {"responsetime", ignored}},
		offsetUnit: 1, lengthUnit: 1, reads: readWords, writes: writeWords},
	{name: "systor", columns: []column{{"timestamp", ignored}, {"response", ignored}, {"iotype", operation}, {"lun", volume},
		{"offset", offset}, {"size", length}},
		offsetUnit: 1, lengthUnit: 1, // a request that got no response has no type
		reads: []string{"r", "read", ""}, writes: writeWords},
	{name: "spc", columns: []column{{"asu", volume}, {"lba", offset}, {"size", length}, {"opcode", operation}, {"timestamp", ignored}},
		offsetUnit: sectorSize, lengthUnit: 1, reads: readWords, writes: writeWords, extensible: true},
	{name: "tencent", columns: []column{{"timestamp", ignored}, {"offset", offset}, {"size", length}, {"iotype", operation}, {"volumeid", volume}},
		offsetUnit: sectorSize, lengthUnit: sectorSize, reads: []string{"0"}, writes: []string{"1"}},
	{name: "alibaba", columns: []column{{"deviceid", volume}, {"opcode", operation}, {"offset", offset}, {"length", length}, {"timestamp", ignored}},
		offsetUnit: 1, lengthUnit: 1, reads: readWords, writes: writeWords},
	savedLayout,
}

func (l layout) names() []string {
	names := make([]string, len(l.columns))
	for i, c := range l.columns {
		names[i] = c.name
	}
	return names
}
