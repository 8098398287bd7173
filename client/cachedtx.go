package client

import (
	"bytes"
	"errors"
	"slices"

	"github.com/tarn-db/tarn/client/internal/rowcache"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

const (
	// maxOptimisticAborts is when a transaction falls back on C2PL, which cannot starve.
	maxOptimisticAborts = 8
	// maxRechecked is how many of its latest reads an AOCC transaction has checked with each miss.
	maxRechecked = 64
)

// cachedTx is the part of a transaction that uses the row cache.
//
// Whatever the protocol, a cached row that the transaction has used is either
// checked against its version under a lock before the transaction ends, or was
// held (O2PL) all along. So the cache can cause aborts, but no anomaly.
//
// A client without a cache has a nil cachedTx, which uses no table and does nothing.
type cachedTx struct {
	cache    *cache
	tx       *Tx
	protocol Protocol
	read     map[rowName]rowcache.Row // as this attempt first saw them
	locked   map[rowName]bool         // for writing, or with the intent to
	dropped  bool                     // it has dropped a table, whose rows the cache may still show

	reader *reader // under O2PL
	unheld bool    // it has read a row that the hold does not cover
}

func (c *cache) begin(tx *Tx) *cachedTx {
	t := &cachedTx{cache: c, tx: tx, protocol: c.options.Protocol, read: map[rowName]rowcache.Row{}, locked: map[rowName]bool{}}
	if tx.history.aborts >= maxOptimisticAborts {
		t.protocol = C2PL
	}
	if t.protocol == O2PL {
		t.reader = c.hold.begin()
	}
	return t
}

// uses reports whether the transaction takes the table's rows through the cache.
func (t *cachedTx) uses(table string) bool { return t != nil && !t.dropped && t.cache.covers(table) }

func (t *cachedTx) get(op *tarnpb.Op) ([]byte, error) {
	if err := t.tx.usable(op); err != nil {
		return nil, err
	}
	name, forUpdate := nameOf(op), op.ForUpdate
	row, again := t.read[name]
	if !again {
		op.ForUpdate = forUpdate && t.protocol == C2PL // the others take write locks later
		var err error
		if row, err = t.readFirst(op); err != nil {
			return nil, err
		}
		t.read[name] = row
		t.locked[name] = op.ForUpdate
	}
	if forUpdate {
		if err := t.willWrite(op); err != nil {
			return nil, err
		}
	}
	return valueOf(row.Version != 0, bytes.Clone(row.Value))
}

// readFirst reads a row for the first time in this attempt.
func (t *cachedTx) readFirst(op *tarnpb.Op) (rowcache.Row, error) {
	if t.reader != nil {
		t.reader.note(rowid.Of(op.Table, op.Key))
	}
	row, hit := t.cache.rows.Get(op.Table, op.Key)
	if hit && t.protocol != C2PL {
		t.cache.hits.Add(1)
		if t.reader != nil && row.Hold != t.reader.token {
			t.unheld = true
		}
		return row, t.checkLater(op, row.Version)
	}
	// Once the node has this transaction, a separate request could wait for ever on its locks.
	if t.protocol == AOCC && !t.tx.exchange.open {
		t.cache.misses.Add(1)
		return t.fetchUnlocked(op)
	}
	op.Version = row.Version // the node leaves out a value that the cache has
	result, err := t.tx.now(op)
	if err != nil {
		return row, err
	}
	if hit && result.Version == row.Version {
		t.cache.hits.Add(1)
		return row, nil
	}
	t.cache.misses.Add(1)
	return copyOf(op, result), nil
}

// checkLater has the next request make sure that a row still has the version that was read.
func (t *cachedTx) checkLater(op *tarnpb.Op, version uint64) error {
	kind := tarnpb.Op_VALIDATE
	if t.protocol == DeferredLocking {
		kind = tarnpb.Op_READ_DONE
	}
	return t.tx.later(&tarnpb.Op{Kind: kind, Table: op.Table, Key: op.Key, Version: version})
}

// fetchUnlocked reads a row in a request of its own, whose reply also says
// whether the rows read before are still good.
func (t *cachedTx) fetchUnlocked(op *tarnpb.Op) (rowcache.Row, error) {
	tx := t.tx
	checks := tx.queue[max(len(tx.queue)-maxRechecked, 0):]
	request := &tarnpb.Request{Ops: append(slices.Clone(checks), op), End: tarnpb.Request_END_COMMIT}
	x := tx.exchange.session.begin()
	defer x.end()
	ticket := t.prepare(request)
	response, err := x.ask(tx.ctx, request)
	t.absorb(ticket, request, response)
	if err := tx.note(err); err != nil {
		return rowcache.Row{}, err
	}
	row := copyOf(op, response.Results[len(checks)])
	return row, t.checkLater(op, row.Version)
}

// willWrite does what the protocol does ahead of a write. The write itself waits for the commit.
func (t *cachedTx) willWrite(op *tarnpb.Op) error {
	name := nameOf(op)
	if t.locked[name] {
		return nil
	}
	t.locked[name] = true
	switch t.protocol {
	case C2PL:
		_, err := t.tx.now(&tarnpb.Op{Kind: tarnpb.Op_LOCK, Table: op.Table, Key: op.Key})
		return err
	case DeferredLocking:
		return t.tx.later(&tarnpb.Op{Kind: tarnpb.Op_INTEND, Table: op.Table, Key: op.Key})
	}
	return nil
}

// settled reports whether the transaction, which has written nothing, can end without a message.
func (t *cachedTx) settled() bool {
	if t == nil || t.reader == nil || t.unheld {
		return false
	}
	// Dropping a table recalls all rows, so a held row shows that its table exists.
	for table := range t.tx.tables {
		if !slices.ContainsFunc(t.tx.queue, func(op *tarnpb.Op) bool { return op.Table == table && op.Kind == tarnpb.Op_VALIDATE }) {
			return false
		}
	}
	return t.reader.end()
}

// release ends the transaction's reliance on the hold.
func (t *cachedTx) release() {
	if t != nil && t.reader != nil {
		t.reader.end()
	}
}

// prepare comes before each request, and returns the ticket for the rows that it will bring.
func (t *cachedTx) prepare(request *tarnpb.Request) rowcache.Ticket {
	if t == nil {
		return 0
	}
	// The node checks the reads from here on. Making a writer wait for a
	// transaction that may itself wait would be a deadlock that no node can see.
	t.release()
	request.Caching = true
	if t.reader != nil {
		request.Hold = t.reader.token
	}
	if request.End == tarnpb.Request_END_COMMIT { // the writes themselves are in this request
		request.Ops = slices.DeleteFunc(request.Ops, func(op *tarnpb.Op) bool { return op.Kind == tarnpb.Op_INTEND })
	}
	return t.cache.rows.Ticket()
}

// absorb takes the rows in a response into the cache, also if the transaction has failed.
func (t *cachedTx) absorb(ticket rowcache.Ticket, request *tarnpb.Request, response *tarnpb.Response) {
	if t == nil || len(response.GetResults()) != len(request.Ops) {
		return
	}
	var stale []rowid.Change
	var fresh []rowcache.Row
	for i, op := range request.Ops {
		result := response.Results[i]
		row := copyOf(op, result)
		switch {
		case !t.uses(op.Table):
			continue
		case result.Stale:
			stale = append(stale, rowid.Change{Row: rowid.Of(op.Table, op.Key), Outdated: op.Version})
		case op.Kind == tarnpb.Op_VALIDATE && result.Held:
			row = t.read[nameOf(op)] // the same copy, now under the hold
		case op.Kind != tarnpb.Op_GET || response.Failure != nil:
			continue
		case op.Version != 0 && op.Version == result.Version: // the node left the value out
			continue
		case !result.Cacheable:
			t.tx.history.unwatched = append(t.tx.history.unwatched, op.Table)
		}
		if result.Held {
			row.Hold = request.Hold
		}
		if result.Cacheable {
			fresh = append(fresh, row)
		}
	}
	t.cache.invalidate(stale)
	t.cache.rows.Fill(ticket, fresh...)
}

// committed brings the cache up to date with the transaction's writes, unless err says that there were none.
func (t *cachedTx) committed(ticket rowcache.Ticket, request *tarnpb.Request, response *tarnpb.Response, err error) {
	if t == nil || err != nil && !errors.Is(err, ErrOutcomeUnknown) {
		return
	}
	if t.dropped {
		t.cache.rows.InvalidateOwn(everything)
		return
	}
	versions := map[*tarnpb.Op]uint64{}
	for i, result := range response.GetResults() {
		if op := request.Ops[i]; op.Kind == tarnpb.Op_PUT && result.Cacheable {
			versions[op] = result.Version
		}
	}
	var changes []rowid.Change
	var fresh []rowcache.Row
	for _, op := range t.tx.written {
		if !t.cache.covers(op.Table) {
			continue
		}
		change := rowid.Change{Row: rowid.Of(op.Table, op.Key), Outdated: rowid.AnyVersion}
		if version := versions[op]; version != 0 {
			change.Outdated = version - 1
			fresh = append(fresh, rowcache.Row{Table: op.Table, Key: op.Key, Value: op.Value, Version: version})
		}
		changes = append(changes, change)
	}
	t.cache.rows.InvalidateOwn(changes)
	t.cache.rows.Fill(ticket, fresh...)
}
