package server

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/callback"
	"github.com/tarn-db/tarn/internal/changes"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

var errStale = fmt.Errorf("a cached row has changed: %w", rpc.ErrAborted)

// Caches is a node's part in keeping clients' row caches coherent. Every node
// needs one, since a node without clients can still change rows that are cached.
type Caches struct {
	writer   changes.Writer
	reader   *changes.Reader
	holds    *callback.Holds
	recaller *callback.Recaller
	recent   recent
}

// NewCaches takes the address at which other nodes reach this node's server, if it has one.
func NewCaches(run table.Runner, addr string, credentials *security.Credentials) *Caches {
	holds := callback.NewHolds(run, addr)
	return &Caches{
		reader:   changes.NewReader(sched.System{}, run),
		holds:    holds,
		recaller: callback.NewRecaller(holds, credentials),
	}
}

// Close comes after the server's Shutdown.
func (c *Caches) Close() {
	c.holds.RetireIfIdle()
	c.recaller.Close()
}

// Announce is for table.Store.Announce. It runs in a transaction that is about to
// commit changes to watched tables, and has them all locked.
func (c *Caches) Announce(tx *table.Tx) error {
	changed := changes.Of(tx)
	if err := c.recaller.Recall(tx, changed); err != nil {
		return err
	}
	if err := c.writer.Append(tx, changed); err != nil {
		return err
	}
	c.recent.add(changed)
	return nil
}

// offer says whether the client may cache the row of an op on a watched table.
// The row is still locked, so a hold on it precedes its next change.
func (c *Caches) offer(hold uint64, op *tarnpb.Op, result *tarnpb.Result) {
	switch {
	case op.Kind == tarnpb.Op_PUT:
		result.Cacheable = true
	case op.Kind == tarnpb.Op_GET || validates(op):
		result.Cacheable = true
		result.Held = hold != 0 && c.holds.Register(hold, rowid.Of(op.Table, op.Key))
	}
}

// validates reports whether op checks a cached row that the client has used.
func validates(op *tarnpb.Op) bool {
	return op.Kind == tarnpb.Op_VALIDATE || op.Kind == tarnpb.Op_READ_DONE
}

// validate locks a row that the client has used, and fetches it if it has changed.
func validate(t *table.Table, op *tarnpb.Op, result *tarnpb.Result) error {
	version, err := t.Version(op.Key, lockMode(op))
	if err != nil || version == op.Version {
		return err
	}
	result.Stale = true
	return get(t, op.Key, false, result)
}

// tellVersions gives each PUT of a committed request the version that its row now has.
func tellVersions(tx *table.Tx, request *tarnpb.Request, response *tarnpb.Response) {
	type rowName struct{ table, key string }
	versions := map[rowName]uint64{}
	for change := range tx.Changes() {
		versions[rowName{change.Table, string(change.Key)}] = change.Version
	}
	for i, op := range request.Ops {
		if op.Kind == tarnpb.Op_PUT {
			response.Results[i].Version = versions[rowName{op.Table, string(op.Key)}]
		}
	}
}
