package callback

import (
	"context"
	"slices"
	"sync"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Recaller is the committer's side.
type Recaller struct {
	local       *Holds
	credentials *security.Credentials

	mu    sync.Mutex
	conns map[holder]*grpc.ClientConn
}

// NewRecaller returns the recaller of the node that has the local holds.
func NewRecaller(local *Holds, credentials *security.Credentials) *Recaller {
	return &Recaller{local: local, credentials: credentials, conns: map[holder]*grpc.ClientConn{}}
}

// Close closes the connections to other nodes.
func (r *Recaller) Close() { r.keepOnly(nil) }

// Recall returns once no client may use an unchecked copy of the rows. The
// transaction has them write-locked, so no new copy can be made.
func (r *Recaller) Recall(tx *table.Tx, changed []rowid.Change) error {
	holders, err := readList(tx)
	if err != nil {
		return err
	}
	r.keepOnly(holders)
	if len(holders) == 0 {
		return nil
	}
	rows := rpc.ToChanges(changed).Rows
	return sched.Each(clock, len(holders), len(holders), func(i int) error {
		h := holders[i]
		if !h.revoked() && r.ask(tx.Context(), h, &tarnpb.RecallRequest{Holder: []byte(h.id), Rows: rows}) == nil {
			return nil
		}
		// Expelling takes a lease's time and changes the list, so the commit lets go of its locks for it.
		return table.Detour(func(ctx context.Context, run table.Runner) error { return list{run}.expel(ctx, h) })
	})
}

func (r *Recaller) ask(ctx context.Context, h holder, request *tarnpb.RecallRequest) error {
	if h.addr == r.local.addr && r.local.listedAs(h.id) {
		return r.local.Recall(ctx, request)
	}
	conn, err := r.connect(h)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, Lease+Lease/4)
	defer cancel()
	_, err = tarnpb.NewRecallsClient(conn).Recall(ctx, request)
	return err
}

func (r *Recaller) connect(h holder) (conn *grpc.ClientConn, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if conn = r.conns[h]; conn == nil {
		if conn, err = rpc.NewConn(h.addr, r.credentials); err == nil {
			r.conns[h] = conn
		}
	}
	return conn, err
}

// keepOnly closes the connections to all other nodes.
func (r *Recaller) keepOnly(holders []holder) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for h, conn := range r.conns {
		if !slices.Contains(holders, h) {
			conn.Close()
			delete(r.conns, h)
		}
	}
}
