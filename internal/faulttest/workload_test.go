package faulttest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tarn-db/tarn/client"
)

// All shelves lie in one table, so neighbours share leaves. The
// first rows of each are accounts, and the rest come and go. Keys are long and
// values vary, so that the tree is deep and its leaves split and empty. The
// journal only grows, at random places.
const (
	shelves      = 6
	rowsPerShelf = 64
	accounts     = 6

	shelfTable   = "shelves"
	journalTable = "journal"
	keyPadding   = 180
)

func rowKey(shelf, row int) []byte {
	return fmt.Appendf(nil, "%s%d/%02d", strings.Repeat("k", keyPadding), shelf, row)
}

func journalKey(s stamp) []byte {
	const odd = 2654435761
	return fmt.Appendf(nil, "%08x%s", uint32(s)*odd, strings.Repeat("j", keyPadding))
}

// encode makes an account a counter. Any other row repeats its number, now and then over several pages.
func encode(row int, value int64) []byte {
	copies := 1
	switch {
	case row < accounts:
	case value%23 == 0:
		copies = 1200
	default:
		copies += int(value * 37 % 90)
	}
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(value)), copies)
}

var errGarbled = errors.New("a row is garbled")

func decode(row int, data []byte) (int64, error) {
	value := client.Result{Value: data[:min(len(data), 8)]}.Counter()
	if len(data) > 0 && !bytes.Equal(data, encode(row, value)) {
		return 0, fmt.Errorf("%w: row %d has %d bytes, beginning %x", errGarbled, row, len(data), data[:min(len(data), 32)])
	}
	return value, nil
}

// attempt performs one try at a transaction on a shelf, and notes its steps.
// Its first error sticks.
type attempt struct {
	*transaction
	random *rand.Rand
	table  *client.Table
	err    error
}

func (a *attempt) saw(row int, data []byte) int64 {
	value, err := decode(row, data)
	if a.err == nil {
		a.err = err
	}
	a.steps = append(a.steps, step{read, row, value})
	return value
}

func (a *attempt) get(row int, forUpdate bool) int64 {
	if a.err != nil {
		return 0
	}
	get := a.table.Get
	if forUpdate {
		get = a.table.GetForUpdate
	}
	data, err := get(rowKey(a.shelf, row))
	if !errors.Is(err, client.ErrNotFound) {
		a.err = err
	}
	return a.saw(row, data)
}

func (a *attempt) put(row int, value int64) {
	a.steps = append(a.steps, step{write, row, value})
	switch {
	case a.err != nil:
	case value == 0:
		a.err = a.table.Delete(rowKey(a.shelf, row))
	default:
		a.err = a.table.Put(rowKey(a.shelf, row), encode(row, value))
	}
}

// scan reads the rows from first up to end, and returns those that exist.
func (a *attempt) scan(first, end int) (present []int) {
	if a.err != nil {
		return nil
	}
	var order []int
	found := map[int][]byte{}
	r := client.Range{Start: rowKey(a.shelf, first), End: rowKey(a.shelf, end), Reverse: a.random.IntN(2) == 0}
	a.err = a.table.Scan(r, func(key, value []byte) bool {
		row, _ := strconv.Atoi(string(key[len(key)-2:]))
		order, found[row] = append(order, row), bytes.Clone(value)
		return true
	})
	for row := first; row < end; row++ {
		if a.saw(row, found[row]); found[row] != nil {
			present = append(present, row)
		}
	}
	if r.Reverse {
		slices.Reverse(order)
	}
	if a.err == nil && !slices.Equal(order, present) {
		a.err = fmt.Errorf("%w: a scan from %d to %d gave rows %v", errGarbled, first, end, order)
	}
	return present
}

func (a *attempt) anyRow() int { return accounts + a.random.IntN(rowsPerShelf-accounts) }

func (a *attempt) anyRange() (first, end int) {
	first = a.anyRow()
	return first, min(first+1+a.random.IntN(24), rowsPerShelf)
}

func (a *attempt) twoAccounts() (from, to int) {
	pair := a.random.Perm(accounts)
	return pair[0], pair[1]
}

// script is an interactive transaction.
type script struct {
	writes bool
	play   func(*attempt)
}

var scripts = []script{
	{true, func(a *attempt) { // a transfer
		from, to := a.twoAccounts()
		amount, forUpdate := 1+a.random.Int64N(100), a.random.IntN(2) == 0
		a.put(from, a.get(from, forUpdate)-amount)
		a.put(to, a.get(to, forUpdate)+amount)
	}},
	{true, func(a *attempt) { // read some rows and write others, which invites write skew
		for range 1 + a.random.IntN(3) {
			a.get(a.anyRow(), false)
		}
		for range 1 + a.random.IntN(4) {
			a.put(a.anyRow(), int64(a.stamp))
		}
	}},
	{true, func(a *attempt) { // fill a range's gaps or empty it, which invites phantoms
		first, end := a.anyRange()
		present := a.scan(first, end)
		for row, fill := first, 2*len(present) < end-first; row < end; row++ {
			if has := slices.Contains(present, row); fill && !has {
				a.put(row, int64(a.stamp))
			} else if !fill && has {
				a.put(row, 0)
			}
		}
	}},
	{false, func(a *attempt) { a.scan(a.anyRange()) }},
	{false, func(a *attempt) { // an audit
		for _, row := range a.random.Perm(accounts) {
			a.get(row, false)
		}
	}},
	{false, func(a *attempt) {
		for range 1 + a.random.IntN(4) {
			a.get(a.anyRow(), false)
		}
	}},
}

var stocktaking = script{false, func(a *attempt) { a.scan(0, rowsPerShelf) }}

// interact runs a script. The client may try it several times.
func (w *worker) interact(ctx context.Context, t *transaction, s script) error {
	run := w.client.View
	if s.writes {
		run = w.client.Update
	}
	seed := w.random.Uint64()
	return run(ctx, func(tx *client.Tx) error {
		a := &attempt{transaction: t, random: rand.New(rand.NewPCG(seed, 0))}
		if a.steps = nil; s.writes {
			a.stamp = w.load.nextStamp()
		}
		a.table, a.err = tx.Table(shelfTable)
		if s.play(a); a.err != nil || !s.writes {
			return a.err
		}
		journal, err := tx.Table(journalTable)
		if err != nil {
			return err
		}
		return journal.Put(journalKey(a.stamp), journalValue(a.stamp))
	})
}

func journalValue(s stamp) []byte { return binary.BigEndian.AppendUint64(nil, uint64(s)) }

// transferAtOnce sends a transfer in one request. Its additions show if it is applied twice.
func (w *worker) transferAtOnce(ctx context.Context, t *transaction) error {
	a := &attempt{transaction: t, random: w.random}
	from, to := a.twoAccounts()
	amount := 1 + w.random.Int64N(100)
	t.stamp, t.steps = w.load.nextStamp(), []step{{add, from, -amount}, {add, to, amount}}
	results, err := w.client.Do(ctx,
		client.Add(shelfTable, rowKey(t.shelf, from), -amount), client.Add(shelfTable, rowKey(t.shelf, to), amount),
		client.Put(journalTable, journalKey(t.stamp), journalValue(t.stamp)))
	if err != nil {
		return err
	}
	a.saw(from, results[0].Value)
	a.saw(to, results[1].Value)
	return a.err
}

// maxAges are the bounds that plain reads set on their staleness.
var maxAges = []time.Duration{0, 250 * time.Millisecond, time.Second}

// readOne is a read outside any transaction. Without a cache it must be current.
func (w *worker) readOne(ctx context.Context, t *transaction) error {
	a, row := &attempt{transaction: t}, w.random.IntN(2*accounts)
	if w.cached {
		t.staleness = maxAges[w.random.IntN(len(maxAges))]
	}
	data, err := w.client.GetCached(ctx, shelfTable, rowKey(t.shelf, row), t.staleness)
	if err != nil && !errors.Is(err, client.ErrNotFound) {
		return err
	}
	a.saw(row, data)
	return a.err
}

func readJournal(ctx context.Context, cl *client.Client) (journal map[stamp]bool, err error) {
	err = cl.View(ctx, func(tx *client.Tx) error {
		table, err := tx.Table(journalTable)
		if err != nil {
			return err
		}
		journal = map[stamp]bool{}
		return table.Scan(client.Range{}, func(_, value []byte) bool {
			journal[stamp(client.Result{Value: value}.Counter())] = true
			return true
		})
	})
	return journal, err
}
