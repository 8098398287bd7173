package load

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/magiconair/properties"
	"github.com/pingcap/go-ycsb/pkg/measurement"
	"github.com/pingcap/go-ycsb/pkg/prop"
	_ "github.com/pingcap/go-ycsb/pkg/workload" // registers "core"
	"github.com/pingcap/go-ycsb/pkg/ycsb"

	"github.com/tarn-db/tarn/bench/peers/internal/system"
)

// Mix is the settings of one YCSB workload.
type Mix map[string]string

// Mixes has workloads A to F as Cooper et al. define them in "Benchmarking Cloud Serving Systems with YCSB".
var Mixes = map[string]Mix{
	"a": {prop.ReadProportion: "0.5", prop.UpdateProportion: "0.5"},
	"b": {prop.ReadProportion: "0.95", prop.UpdateProportion: "0.05"},
	"c": {prop.ReadProportion: "1"},
	"d": {prop.ReadProportion: "0.95", prop.InsertProportion: "0.05", prop.RequestDistribution: "latest"},
	"e": {prop.ScanProportion: "0.95", prop.InsertProportion: "0.05", prop.MaxScanLength: "100"},
	"f": {prop.ReadProportion: "0.5", prop.ReadModifyWriteProportion: "0.5"},
}

const (
	fieldCount, fieldLength = 10, 100
	recordSize              = fieldCount*fieldLength + crc32.Size
	batchRecords            = 1000
)

var fieldNames = func() (names [fieldCount]string) {
	for i := range names {
		names[i] = "field" + strconv.Itoa(i)
	}
	return names
}()

// Records is YCSB's data. A record is one value: its fields, and a checksum of those and the key.
type Records struct {
	count  atomic.Int64
	loaded []system.Row
	ranges [100]int // how many of them each route has
}

// NewRecords has go-ycsb generate that many records.
func NewRecords(count int) (*Records, error) {
	r := new(Records)
	r.count.Store(int64(count))
	core, err := r.workload(nil)
	if err != nil {
		return nil, err
	}
	ctx := core.InitThread(context.Background(), 0, 1)
	for range count {
		if err := core.DoInsert(ctx, collector{rows: &r.loaded}); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(r.loaded, func(a, b system.Row) int { return bytes.Compare(a.Key, b.Key) })
	for _, row := range r.loaded {
		r.ranges[route(string(row.Key))]++
	}
	return r, nil
}

func (r *Records) workload(mix Mix) (ycsb.Workload, error) {
	settings := Mix{
		prop.RecordCount: fmt.Sprint(r.count.Load()), prop.FieldCount: fmt.Sprint(fieldCount), prop.FieldLength: fmt.Sprint(fieldLength),
		prop.InsertCount:    fmt.Sprint(r.count.Load() - 1), // or its zipfian keys would reach one past the last
		prop.ReadProportion: "0", prop.UpdateProportion: "0", prop.RequestDistribution: "zipfian", prop.WriteAllFields: "true",
	}
	maps.Copy(settings, mix)
	measurement.EnableWarmUp(true) // turns its own timing off

	// It announces itself on standard output, where the results go.
	stdout := os.Stdout
	defer func() { os.Stdout = stdout }()
	os.Stdout = nil
	return ycsb.GetWorkloadCreator("core").Create(properties.LoadMap(settings))
}

// Describe fills in what a system is to be loaded with.
func (r *Records) Describe(config *system.Config) {
	config.Rows, config.Batches = len(r.loaded), slices.Chunk(r.loaded, batchRecords)
	r.loaded = nil
}

// Preheat reads each range of keys on its node.
func (r *Records) Preheat(ctx context.Context, s system.System) error {
	for route, count := range r.ranges {
		if count == 0 {
			continue
		}
		if err := s.Scan(ctx, route, fmt.Append(nil, "user", route), count, func(_, _ []byte) {}); err != nil {
			return err
		}
	}
	return nil
}

// Check verifies every record, and that all the acknowledged ones are there.
func (r *Records) Check(ctx context.Context, s system.System) error {
	var wrong error
	rows := 0
	err := s.Audit(ctx, func(key, value []byte) {
		if rows++; wrong == nil {
			wrong = verify(key, value)
		}
	})
	return verdict(err, wrong, rows, int(r.count.Load()))
}

// YCSB returns clients that run a mix.
func (r *Records) YCSB(s system.System, mix Mix, count int) ([]Op, error) {
	core, err := r.workload(mix)
	if err != nil {
		return nil, err
	}
	clients := make([]Op, count)
	for i := range clients {
		db, thread := &binding{system: s, records: r}, core.InitThread(context.Background(), i, count)
		clients[i] = func(ctx context.Context) error {
			db.ctx = ctx
			return core.DoTransaction(thread, db)
		}
	}
	return clients, nil
}

func encodeRecord(key string, fields map[string][]byte) system.Row {
	row := system.Row{Key: []byte(key), Value: make([]byte, 0, recordSize)}
	for _, name := range fieldNames {
		row.Value = append(row.Value, fields[name]...)
	}
	row.Value = binary.BigEndian.AppendUint32(row.Value, checksum(row.Key, row.Value))
	return row
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(key, fields []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, fields)
}

func verify(key, value []byte) error {
	const end = recordSize - crc32.Size
	if len(value) != recordSize || binary.BigEndian.Uint32(value[end:]) != checksum(key, value[:end]) {
		return fmt.Errorf("record %q is damaged", key)
	}
	return nil
}

// collector keeps what is inserted. Loading calls nothing else.
type collector struct {
	ycsb.DB
	rows *[]system.Row
}

func (c collector) Insert(_ context.Context, _, key string, fields map[string][]byte) error {
	*c.rows = append(*c.rows, encodeRecord(key, fields))
	return nil
}

// binding is one client's ycsb.DB, with the methods that the workloads call. It
// verifies what it reads and returns no fields, which the workloads ignore.
type binding struct {
	ycsb.DB
	ctx     context.Context // of the run; the one that go-ycsb passes holds only its state
	system  system.System
	records *Records
}

// route gives each range of keys, "user10" to "user99", to one node.
func route(key string) int {
	n, _ := strconv.Atoi(key[len("user"):][:2])
	return n
}

func (b *binding) Read(_ context.Context, _, key string, _ []string) (map[string][]byte, error) {
	value, err := b.system.Get(b.ctx, route(key), []byte(key))
	if err != nil {
		return nil, err
	}
	return nil, verify([]byte(key), value)
}

func (b *binding) Scan(_ context.Context, _, from string, limit int, _ []string) ([]map[string][]byte, error) {
	var wrong error
	rows := 0
	err := b.system.Scan(b.ctx, route(from), []byte(from), limit, func(key, value []byte) {
		if rows++; wrong == nil {
			wrong = verify(key, value)
		}
	})
	if err == nil && rows == 0 {
		err = fmt.Errorf("a scan from record %q found nothing", from)
	}
	return nil, errors.Join(err, wrong)
}

func (b *binding) Update(_ context.Context, _, key string, fields map[string][]byte) error {
	row := encodeRecord(key, fields)
	return b.system.Put(b.ctx, route(key), row.Key, row.Value)
}

func (b *binding) Insert(ctx context.Context, table, key string, fields map[string][]byte) error {
	err := b.Update(ctx, table, key, fields)
	if err == nil {
		b.records.count.Add(1)
	}
	return err
}
