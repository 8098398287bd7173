package table_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/storetest"
	"github.com/tarn-db/tarn/internal/table"
)

var errRollBack = errors.New("rolled back on purpose")

// model runs random transactions on the keys with one prefix, and knows what they must see.
type model struct {
	prefix   string
	keys     int
	padding  int // of the keys; long ones make the tree deep
	seed     uint64
	rows     map[string]string
	versions map[string]uint64 // the last that each key had, deletions included
}

func newModel(prefix string, keys, padding int, seed uint64) *model {
	return &model{prefix: prefix, keys: keys, padding: padding, seed: seed, rows: map[string]string{}, versions: map[string]uint64{}}
}

func (m *model) key(i int) string {
	return fmt.Sprintf("%s%s%05d", m.prefix, strings.Repeat("-", m.padding), i)
}

func randomValue(r *rand.Rand) string {
	size := r.IntN([]int{1, 20, 20, 20, 200, 200, 1500}[r.IntN(7)])
	if r.IntN(100) == 0 {
		size = r.IntN(40_000)
	}
	return strings.Repeat(fmt.Sprint(r.Uint32()), size)[:size]
}

// step runs one transaction, in which puts make up that share of the writes.
func (m *model) step(t *testing.T, run table.Runner, puts float64) error {
	m.seed++
	var after map[string]string
	var changes []table.Change
	err := run(t.Context(), true, func(tx *table.Tx) error {
		r := rand.New(rand.NewPCG(m.seed, 0))
		after = maps.Clone(m.rows)
		rows, err := tx.EnsureTable("rows")
		for i := r.IntN(6); i >= 0 && err == nil; i-- {
			err = m.operate(r, rows, after, puts)
		}
		if err != nil {
			return err
		}
		if r.IntN(10) == 0 {
			return errRollBack
		}
		err = tx.Commit()
		changes = slices.Collect(tx.Changes())
		return err
	})
	if errors.Is(err, errRollBack) {
		return nil
	} else if err != nil {
		return err
	}
	m.rows = after
	for _, c := range changes {
		_, present := after[string(c.Key)]
		if last := m.versions[string(c.Key)]; c.Version <= last || c.Deleted == present {
			return fmt.Errorf("change %+v follows version %d; the row is present: %v", c, last, present)
		}
		m.versions[string(c.Key)] = c.Version
	}
	return nil
}

func (m *model) operate(r *rand.Rand, rows *table.Table, want map[string]string, puts float64) error {
	first := r.IntN(m.keys)
	switch key := m.key(first); r.IntN(5) {
	case 0:
		value, version, err := rows.Get([]byte(key))
		wanted, present := want[key]
		if err != nil && (present || !errors.Is(err, errs.ErrNotFound)) {
			return fmt.Errorf("getting %q: %w", key, err)
		}
		if string(value) != wanted || present != (err == nil) || version != 0 && version != m.versions[key] {
			return fmt.Errorf("%q has %d bytes at version %d, want %d at %d", key, len(value), version, len(wanted), m.versions[key])
		}
		return nil
	case 1:
		return m.compare(rows, table.Range{Start: []byte(key), End: []byte(m.key(first + r.IntN(60))), Reverse: r.IntN(2) == 0}, want)
	}
	put := r.Float64() < puts
	for i := range []int{1, 1, 4, 40}[r.IntN(4)] {
		var err error
		if key := m.key((first + i) % m.keys); put {
			want[key] = randomValue(r)
			err = rows.Put([]byte(key), []byte(want[key]))
		} else {
			delete(want, key)
			err = rows.Delete([]byte(key))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *model) compare(rows *table.Table, r table.Range, want map[string]string) error {
	var keys []string
	for key := range want {
		if key >= string(r.Start) && (r.End == nil || key < string(r.End)) {
			keys = append(keys, key)
		}
	}
	if slices.Sort(keys); r.Reverse {
		slices.Reverse(keys)
	}
	var got []string
	err := rows.Scan(r, func(row table.Row) bool {
		if got = append(got, string(row.Key)); !bytes.Equal(row.Value, []byte(want[string(row.Key)])) {
			got = append(got, "with the wrong value")
		}
		return true
	})
	if err == nil && !slices.Equal(got, keys) {
		return fmt.Errorf("scan %+v gave %q, want %q", r, got, keys)
	}
	return err
}

// live grows the model's rows, churns them and deletes most, from each node in turn.
func (m *model) live(t *testing.T, c *storetest.Cluster, nodes, steps int) error {
	for i := range steps {
		if err := m.step(t, c.Run(i%nodes), []float64{0.9, 0.5, 0.05}[3*i/steps]); err != nil {
			return fmt.Errorf("seed %d: %w", m.seed, err)
		}
	}
	return c.Run(0)(t.Context(), false, func(tx *table.Tx) error {
		rows, err := tx.Table("rows")
		if err != nil {
			return err
		}
		return errors.Join(m.compare(rows, table.Range{Prefix: []byte(m.prefix)}, m.rows),
			m.compare(rows, table.Range{Prefix: []byte(m.prefix), Reverse: true}, m.rows))
	})
}

func TestRandomOperationsFromThreeNodesAgreeWithASortedMap(t *testing.T) {
	for _, tc := range []struct{ pageSize, padding int }{{4 << 10, 0}, {4 << 10, table.MaxKey - 6}, {32 << 10, 100}} {
		t.Run(fmt.Sprintf("%+v", tc), func(t *testing.T) {
			t.Parallel()
			c := storetest.Start(t, storetest.Options{Nodes: 3, PageSize: tc.pageSize})
			// The models run at once, and meet in the leaves at their borders and in all inner pages.
			var group errgroup.Group
			var models []*model
			for _, prefix := range []string{"a", "b", "c"} {
				m := newModel(prefix, 400, tc.padding, rand.Uint64())
				models = append(models, m)
				group.Go(func() error { return m.live(t, c, 3, 90) })
			}
			if err := group.Wait(); err != nil {
				t.Fatal(err)
			}
			want := len(models[0].rows) + len(models[1].rows) + len(models[2].rows)
			if got := c.Check().Rows; got != uint64(want) {
				t.Errorf("the check counts %d rows, want %d", got, want)
			}
		})
	}
}
