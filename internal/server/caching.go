package server

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/callback"
	"github.com/tarn-db/tarn/internal/changes"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// caching is the Caching service. It keeps nothing about a client between calls.
type caching struct {
	tarnpb.UnimplementedCachingServer
	tables *tables
	queue  turns
}

func (c *caching) Watch(ctx context.Context, request *tarnpb.WatchRequest) (*tarnpb.Empty, error) {
	return &tarnpb.Empty{}, c.tables.admitted(ctx, true, func(tx *table.Tx) error { return tx.Watch(request.Table) })
}

func (c *caching) Report(ctx context.Context, request *tarnpb.ReportRequest) (*tarnpb.ReportResponse, error) {
	arrival := sched.System{}.Now()
	ctx, done, err := c.tables.Admit(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	reader := c.tables.caches.reader
	maxAge := min(max(time.Duration(request.MaxAgeNanos), 0), arrival)
	heads, err := reader.Heads(ctx, arrival-maxAge)
	if err != nil {
		return nil, withCause(ctx, err)
	}
	report := &tarnpb.ReportResponse{Cursor: heads.Cursor, AgeNanos: int64(max(arrival-heads.Time, 0))}
	if heads.Cursor.Ahead(request.Since) > uint64(min(request.Limit, rpc.MaxChanges)) {
		return report, nil
	}
	var changed []rowid.Change
	err = reader.Since(ctx, request.Since, heads, func(c rowid.Change) { changed = append(changed, c) })
	switch {
	case err == nil:
		report.Changes = rpc.ToChanges(changed)
	case !errors.Is(err, changes.ErrForgotten):
		return nil, withCause(ctx, err)
	}
	return report, nil
}

func (c *caching) Revalidate(ctx context.Context, question *tarnpb.Question) (*tarnpb.Answer, error) {
	if len(question.Rows)+len(question.Groups) > rpc.MaxChanges {
		return nil, fmt.Errorf("%w: ask about at most %d rows and groups at a time", errs.ErrTooLarge, rpc.MaxChanges)
	}
	ctx, done, err := c.tables.Admit(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	outdated, err := c.changedAmong(ctx, question)
	if errors.Is(err, changes.ErrForgotten) {
		return &tarnpb.Answer{All: true}, nil
	}
	if err != nil {
		return nil, withCause(ctx, err)
	}
	var changed []rowid.Change
	var groups []uint64
	for _, row := range slices.Sorted(maps.Keys(outdated)) {
		changed = append(changed, rowid.Change{Row: row, Outdated: outdated[row]})
		groups = append(groups, uint64(row.Group()))
	}
	if question.ByGroup {
		return &tarnpb.Answer{Groups: slices.Compact(groups)}, nil
	}
	return &tarnpb.Answer{Changes: rpc.ToChanges(changed)}, nil
}

// changedAmong returns the highest outdated version of each changed row that a
// question asks about. If they cannot be listed it returns changes.ErrForgotten.
// It sorts the question's rows and groups.
func (c *caching) changedAmong(ctx context.Context, question *tarnpb.Question) (map[rowid.ID]uint64, error) {
	slices.Sort(question.Rows)
	slices.Sort(question.Groups)
	reader := c.tables.caches.reader
	heads, err := reader.Heads(ctx, sched.System{}.Now())
	if err != nil {
		return nil, err
	}
	outdated, unlistable := map[rowid.ID]uint64{}, false
	err = reader.Since(ctx, question.Since, heads, func(change rowid.Change) {
		_, byRow := slices.BinarySearch(question.Rows, uint64(change.Row))
		_, byGroup := slices.BinarySearch(question.Groups, uint64(change.Row.Group()))
		if (byRow || byGroup) && !unlistable {
			outdated[change.Row] = max(outdated[change.Row], change.Outdated)
		}
		if change.Row == rowid.All || len(outdated) > rpc.MaxChanges {
			unlistable = true
		}
	})
	if unlistable {
		return nil, changes.ErrForgotten
	}
	return outdated, err
}

func (c *caching) Hold(stream grpc.BidiStreamingServer[tarnpb.HoldRequest, tarnpb.HoldEvent]) error {
	ctx, cancel, err := c.tables.gate.whileServing(stream.Context())
	if err != nil {
		return err
	}
	defer cancel(nil)
	return withCause(ctx, c.tables.caches.holds.Serve(ctx, receive(ctx, stream.Recv, cancel), stream.Send))
}

// recalls is the Recalls service. It works whether or not the node serves.
type recalls struct {
	tarnpb.UnimplementedRecallsServer
	holds *callback.Holds
}

func (r recalls) Recall(ctx context.Context, request *tarnpb.RecallRequest) (*tarnpb.Empty, error) {
	return &tarnpb.Empty{}, r.holds.Recall(ctx, request)
}
