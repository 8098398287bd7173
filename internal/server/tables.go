package server

import (
	"context"
	"errors"
	"fmt"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Clients check rpc's limits before they send. This compiles only if they equal the tables' own.
const (
	_ = uint(rpc.MaxKey-table.MaxKey) + uint(table.MaxKey-rpc.MaxKey)
	_ = uint(rpc.MaxValue-table.MaxValue) + uint(table.MaxValue-rpc.MaxValue)
)

// tables is the Tables service.
type tables struct {
	tarnpb.UnimplementedTablesServer
	*Server
	run    table.Runner
	caches *Caches
}

// ServeTables registers the services for rows and for their caches.
func (s *Server) ServeTables(run table.Runner, caches *Caches) {
	t := &tables{Server: s, run: run, caches: caches}
	s.Register(&tarnpb.Tables_ServiceDesc, t, security.Client)
	s.Register(&tarnpb.Caching_ServiceDesc, &caching{tables: t}, security.Client)
	s.Register(&tarnpb.Recalls_ServiceDesc, recalls{holds: caches.holds}, security.Node)
	s.tasks.Go(t.sweepLanes)
}

// admitted runs one transaction on behalf of a call.
func (t *tables) admitted(ctx context.Context, writable bool, fn func(*table.Tx) error) error {
	ctx, done, err := t.Admit(ctx)
	if err != nil {
		return err
	}
	defer done()
	return withCause(ctx, t.run(ctx, writable, fn))
}

// withCause replaces a bare "context canceled" by the reason for it, such as that
// the node is leaving, so that the client tries another.
func withCause(ctx context.Context, err error) error {
	if errors.Is(err, context.Canceled) && !errors.Is(err, errs.ErrOutcomeUnknown) && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (t *tables) Execute(ctx context.Context, request *tarnpb.Request) (*tarnpb.Response, error) {
	if request.End == tarnpb.Request_END_ROLLBACK {
		return nil, fmt.Errorf("%w: Execute always commits; leave end out", errs.ErrInvalid)
	}
	ctx, done, err := t.Admit(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	request.End = tarnpb.Request_END_COMMIT
	x := transaction{tables: t, ctx: ctx}
	defer x.release()
	return x.serve(request)
}

// lastResult executes ops and returns the result of the last.
func (t *tables) lastResult(ctx context.Context, ops ...*tarnpb.Op) (*tarnpb.Result, error) {
	response, err := t.Execute(ctx, &tarnpb.Request{Ops: ops})
	if err != nil {
		return nil, err
	}
	return response.Results[len(ops)-1], nil
}

func (t *tables) Get(ctx context.Context, row *tarnpb.RowName) (*tarnpb.Row, error) {
	result, err := t.lastResult(ctx, &tarnpb.Op{Kind: tarnpb.Op_GET, Table: row.Table, Key: row.Key})
	if err != nil {
		return nil, err
	}
	if !result.Found {
		return nil, fmt.Errorf("row %w in table %q", errs.ErrNotFound, row.Table)
	}
	return &tarnpb.Row{Key: row.Key, Value: result.Value, Version: result.Version}, nil
}

func (t *tables) Put(ctx context.Context, put *tarnpb.PutRequest) (*tarnpb.Empty, error) {
	_, err := t.lastResult(ctx,
		&tarnpb.Op{Kind: tarnpb.Op_CREATE_TABLE, Table: put.Table},
		&tarnpb.Op{Kind: tarnpb.Op_PUT, Table: put.Table, Key: put.Key, Value: put.Value})
	return &tarnpb.Empty{}, err
}

func (t *tables) Delete(ctx context.Context, row *tarnpb.RowName) (*tarnpb.Empty, error) {
	_, err := t.lastResult(ctx, &tarnpb.Op{Kind: tarnpb.Op_DELETE, Table: row.Table, Key: row.Key})
	return &tarnpb.Empty{}, err
}

func (t *tables) Scan(ctx context.Context, scan *tarnpb.ScanRequest) (*tarnpb.Result, error) {
	return t.lastResult(ctx, &tarnpb.Op{Kind: tarnpb.Op_SCAN, Table: scan.Table, Range: scan.Range})
}
