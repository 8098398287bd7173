package client

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/sched"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// reportWindow is for how many intervals a client may miss reports and still
// just be told all that has changed.
const reportWindow = 10

// everything is the change that outdates all rows.
var everything = []rowid.Change{{Row: rowid.All}}

// report is a node's word on where the change log ends.
type report struct {
	*tarnpb.ReportResponse
	asOf  sched.Time // on this host's clock
	bytes int
}

func (c *cache) followReports(ctx context.Context) {
	for sched.Sleep(ctx, clock, c.options.Interval) {
		// One report serves all the processes that share a cache. Without any,
		// the cache ages until GetCached no longer uses it.
		if _, age, _ := c.rows.Position(); age >= c.options.Interval/2 {
			_ = c.refresh(ctx)
		}
	}
}

// refresh moves the cache's cursor to the end of the log.
func (c *cache) refresh(ctx context.Context) error {
	return c.client.pool.Call(ctx, func(node *rpc.Node) error {
		service := tarnpb.NewCachingClient(node.Conn)
		since, age, known := c.rows.Position()
		limit := rpc.MaxChanges
		if !known || node != c.reporter || age > reportWindow*c.options.Interval {
			limit = 0 // unless nothing has changed, the cache must revalidate
		}
		r, err := c.report(ctx, service, since, limit)
		if err != nil {
			return err
		}
		changes := rpc.FromChanges(r.Changes)
		switch {
		case !known:
			changes = everything
		case r.Changes == nil: // more than the limit, or than the log still has
			v := revalidation{cache: c, ctx: ctx, service: service, since: since}
			if changes, err = v.run(r); err != nil {
				return err
			}
		}
		c.invalidations.Add(uint64(c.rows.Advance(changes, r.Cursor, r.asOf)))
		c.reporter = node
		return nil
	})
}

// report asks for the changes since a cursor. It lists none if they are more than limit.
func (c *cache) report(ctx context.Context, service tarnpb.CachingClient, since rowid.Cursor, limit int) (report, error) {
	request := &tarnpb.ReportRequest{Since: since, Limit: uint32(limit), MaxAgeNanos: int64(c.options.Interval / 2)}
	asked := clock.Now()
	response, err := service.Report(ctx, request)
	if err != nil {
		return report{}, err
	}
	c.countMessages(2)
	return report{response, asked - sched.Time(response.AgeNanos), proto.Size(request) + proto.Size(response)}, nil
}
