package server_test

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/server"
	pb "github.com/tarn-db/tarn/internal/tarnpb"
)

var must = clustertest.Must

// port is a server with limits of its own, in front of a real node.
type port struct {
	*testing.T
	*server.Server
	ctx     context.Context
	node    *host.Host
	addr    string
	trouble *atomic.Value
	conn    *grpc.ClientConn
	tables  pb.TablesClient
}

func open(t *testing.T, node *host.Host, limits server.Limits) port {
	p := port{T: t, ctx: clustertest.Context(t), node: node, trouble: new(atomic.Value)}
	p.trouble.Store("")
	p.Server = server.New(server.Config{
		Cluster: "test", Name: "n", Limits: limits,
		Trouble: func() string { return p.trouble.Load().(string) }, Addrs: func() map[string]string { return nil },
	})
	p.ServeTables(node.Run, server.NewCaches(node.Run, "", nil))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var serving errgroup.Group
	serving.Go(func() error { return p.Serve(listener) })
	t.Cleanup(func() {
		p.Shutdown(p.ctx)
		must(t, serving.Wait())
	})
	p.addr = listener.Addr().String()
	p.conn = connect(t, p.addr)
	p.tables = pb.NewTablesClient(p.conn)
	_, err = p.tables.Put(p.ctx, &pb.PutRequest{Table: t.Name(), Key: []byte("first"), Value: []byte("row")})
	must(t, err)
	return p
}

func connect(t *testing.T, addr string) *grpc.ClientConn {
	conn, err := rpc.NewConn(addr, nil)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func (p port) op(kind pb.Op_Kind, key string, valueSize int) *pb.Op {
	return &pb.Op{Kind: kind, Table: p.Name(), Key: []byte(key), Value: make([]byte, valueSize)}
}

func (p port) execute(ops ...*pb.Op) error {
	_, err := p.tables.Execute(p.ctx, &pb.Request{Ops: ops})
	return err
}

func (p port) absent(key string) {
	p.Helper()
	_, err := p.tables.Get(p.ctx, &pb.RowName{Table: p.Name(), Key: []byte(key)})
	wantCode(p.T, "reading "+key, err, codes.NotFound)
}

type transact = grpc.BidiStreamingClient[pb.Request, pb.Response]

// begin leaves a transaction open after one op.
func (p port) begin(op *pb.Op) transact {
	p.Helper()
	stream, err := p.tables.Transact(p.ctx)
	must(p, err)
	must(p, step(stream, &pb.Request{Ops: []*pb.Op{op}}))
	return stream
}

func step(stream transact, request *pb.Request) error {
	_ = stream.Send(request) // Recv says why it failed
	_, err := stream.Recv()
	return err
}

var commit = &pb.Request{End: pb.Request_END_COMMIT}

func (p port) awaitIdle() {
	p.Helper()
	await.True(p, "the server holds nothing", func() bool {
		transactions, bytes := p.Load()
		return transactions == 0 && bytes == 0
	})
}

func wantCode(t *testing.T, what string, err error, want codes.Code) {
	t.Helper()
	if status.Code(err) != want {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func TestServer(t *testing.T) {
	t.Parallel()
	node := clustertest.Start(t, clustertest.Options{Nodes: 1}).Nodes[0]
	for name, test := range map[string]struct {
		limits server.Limits
		run    func(port)
	}{
		"bad requests":  {run: badRequests},
		"interactive":   {run: interactive},
		"two on a page": {run: twoRowsOfAContendedPage},
		"multiplex":     {run: multiplexMisuse},
		"receipts":      {run: receipts},
		"trouble":       {run: trouble},
		"shutdown":      {run: shutdown},
		"connections":   {server.Limits{Connections: 1}, tooManyConnections},
		"calls":         {server.Limits{Calls: 2}, pushBack},
		"transactions":  {server.Limits{Transactions: 2}, pushBack},
		"memory":        {server.Limits{Memory: 25_000}, pushBack},
		"retries":       {server.Limits{Transactions: 2}, clientBacksOff},
		"size":          {server.Limits{TransactionSize: 15_000}, transactionTooLarge},
		"idle":          {server.Limits{Idle: 500 * time.Millisecond}, idle},
		"not reading":   {server.Limits{Memory: 32 << 20}, clientDoesNotRead},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := open(t, node, test.limits)
			test.run(p)
			p.awaitIdle()
		})
	}
}

func badRequests(p port) {
	for name, bad := range map[string]struct {
		ops  []*pb.Op
		want codes.Code
	}{
		"no kind":      {[]*pb.Op{{}}, codes.InvalidArgument},
		"unknown kind": {[]*pb.Op{p.op(99, "k", 0)}, codes.InvalidArgument},
		"no key":       {[]*pb.Op{p.op(pb.Op_PUT, "", 0)}, codes.InvalidArgument},
		"long key":     {[]*pb.Op{p.op(pb.Op_PUT, string(make([]byte, rpc.MaxKey+1)), 0)}, codes.InvalidArgument},
		"long value":   {[]*pb.Op{p.op(pb.Op_PUT, "k", rpc.MaxValue+1)}, codes.InvalidArgument},
		"long message": {slices.Repeat([]*pb.Op{p.op(pb.Op_PUT, "k", rpc.MaxValue)}, 5), codes.ResourceExhausted},
		"no table":     {[]*pb.Op{{Kind: pb.Op_GET, Table: "nowhere", Key: []byte("k")}}, codes.NotFound},
		"no name":      {[]*pb.Op{{Kind: pb.Op_CREATE_TABLE}}, codes.InvalidArgument},
		"condition":    {[]*pb.Op{p.op(pb.Op_IF_VERSION, "first", 0)}, codes.FailedPrecondition},
		"stale":        {[]*pb.Op{p.op(pb.Op_READ_DONE, "first", 0)}, codes.Aborted},
	} {
		wantCode(p.T, name, p.execute(append([]*pb.Op{p.op(pb.Op_PUT, "k", 1)}, bad.ops...)...), bad.want)
	}
	_, err := p.tables.Execute(p.ctx, &pb.Request{ReadOnly: true, Ops: []*pb.Op{p.op(pb.Op_PUT, "k", 1)}})
	wantCode(p.T, "writing while read-only", err, codes.FailedPrecondition)
	_, err = p.tables.Put(metadata.AppendToOutgoingContext(p.ctx, rpc.ClusterHeader, "another"), &pb.PutRequest{Table: p.Name(), Key: []byte("k")})
	wantCode(p.T, "a call meant for another cluster", err, codes.PermissionDenied)
	p.absent("k")
}

func interactive(p port) {
	abandoned := p.begin(p.op(pb.Op_PUT, "abandoned", 1))
	must(p, abandoned.CloseSend())
	if _, err := abandoned.Recv(); !errors.Is(err, io.EOF) {
		p.Errorf("closing the stream: %v", err)
	}
	p.absent("abandoned")

	older, younger := p.begin(p.op(pb.Op_PUT, "a", 1)), p.begin(p.op(pb.Op_PUT, "b", 2))
	must(p, older.Send(&pb.Request{Ops: []*pb.Op{p.op(pb.Op_PUT, "b", 1)}, End: pb.Request_END_COMMIT}))
	wantCode(p.T, "the younger in a deadlock", step(younger, &pb.Request{Ops: []*pb.Op{p.op(pb.Op_PUT, "a", 2)}}), codes.Aborted)
	_, err := older.Recv()
	must(p, err)
	page, err := p.tables.Scan(p.ctx, &pb.ScanRequest{Table: p.Name(), Range: &pb.Range{Limit: 2}})
	if must(p, err); len(page.Rows) != 2 || len(page.Rows[0].Value) != 1 || len(page.Rows[1].Value) != 1 || !page.More {
		p.Errorf("afterwards: %v", page)
	}
}

// Once a request holds one row of a page, it passes those who wait for another.
// If it did not, it would wait for nobody, and no deadlock through it could be found.
func twoRowsOfAContendedPage(p port) {
	reader := p.begin(p.op(pb.Op_GET, "a", 0))
	writer, err := p.tables.Transact(p.ctx)
	must(p, err)
	must(p, writer.Send(&pb.Request{Ops: []*pb.Op{p.op(pb.Op_PUT, "a", 1)}, End: pb.Request_END_COMMIT}))
	time.Sleep(100 * time.Millisecond) // the case is weaker, not wrong, if the writer has yet to queue
	must(p, p.execute(p.op(pb.Op_GET, "a", 0), p.op(pb.Op_GET, "b", 0)))
	must(p, step(reader, commit))
	_, err = writer.Recv()
	must(p, err)
}

func multiplexMisuse(p port) {
	stream, err := p.tables.Multiplex(p.ctx)
	must(p, err)
	put := []*pb.Op{p.op(pb.Op_PUT, "k", 1)}
	must(p, stream.Send(&pb.Requests{Requests: []*pb.Request{{Transaction: 1, Ops: put, End: pb.Request_END_COMMIT}}}))
	batch, err := stream.Recv()
	if must(p, err); batch.Responses[0].Failure.GetReason() != pb.Failure_TRANSACTION_ENDED {
		p.Errorf("going on with a transaction that never began: %v", batch)
	}
	twice := &pb.Request{Transaction: 2, Begin: true, Ops: put}
	must(p, stream.Send(&pb.Requests{Requests: []*pb.Request{twice, twice}}))
	for err == nil {
		_, err = stream.Recv()
	}
	wantCode(p.T, "beginning twice", err, codes.InvalidArgument)
	p.absent("k")
}

func receipts(p port) {
	lanes, err := p.tables.OpenLanes(p.ctx, &pb.OpenLanesRequest{Count: rpc.MaxLanes})
	must(p, err)
	_, err = p.tables.OpenLanes(p.ctx, &pb.OpenLanesRequest{Count: 3})
	must(p, err)
	receipt := func(sequence uint64) *pb.Receipt { return &pb.Receipt{Lane: lanes.Lanes[0], Sequence: sequence} }
	put := func(key string, r *pb.Receipt) error {
		_, err := p.tables.Execute(p.ctx, &pb.Request{Ops: []*pb.Op{p.op(pb.Op_PUT, key, 1)}, Receipt: r})
		return err
	}
	resolve := func(sequence uint64, want bool) {
		resolution, err := p.tables.Resolve(p.ctx, receipt(sequence))
		if must(p, err); resolution.Committed != want {
			p.Errorf("receipt %d: %v", sequence, resolution)
		}
	}
	must(p, put("once", receipt(1)))
	resolve(1, true)
	wantCode(p.T, "the same receipt again", put("late", receipt(1)), codes.AlreadyExists)
	resolve(2, false)
	resolve(2, false)
	wantCode(p.T, "a commit after Resolve", put("late", receipt(2)), codes.AlreadyExists)
	wantCode(p.T, "a made-up lane", put("late", &pb.Receipt{Lane: []byte("x"), Sequence: 1}), codes.InvalidArgument)

	db, err := client.Dial(p.ctx, client.Options{Addrs: []string{p.addr}})
	must(p, err)
	defer db.Close()
	must(p, db.Put(p.ctx, p.Name(), []byte("k"), nil))
	must(p, server.Sweep(p.ctx, p.node.Run, time.Now().Add(-time.Hour)))
	must(p, put("kept", receipt(3)))
	must(p, server.Sweep(p.ctx, p.node.Run, time.Now().Add(time.Hour)))
	for _, lane := range lanes.Lanes {
		wantCode(p.T, "a swept lane", put("late", &pb.Receipt{Lane: lane, Sequence: 9}), codes.FailedPrecondition)
	}
	p.absent("late")
	must(p, db.Put(p.ctx, p.Name(), []byte("k"), nil)) // on a new lane
}

func (p port) awaitHealth(want grpc_health_v1.HealthCheckResponse_ServingStatus) {
	await.True(p, "health is "+want.String(), func() bool {
		health, err := grpc_health_v1.NewHealthClient(p.conn).Check(p.ctx, &grpc_health_v1.HealthCheckRequest{})
		return err == nil && health.Status == want
	})
}

func trouble(p port) {
	p.awaitHealth(grpc_health_v1.HealthCheckResponse_SERVING)
	open := p.begin(p.op(pb.Op_PUT, "k", 1))
	p.trouble.Store("it has no leader")
	p.awaitHealth(grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	_, err := open.Recv()
	wantCode(p.T, "the open transaction", err, codes.Unavailable)
	wantCode(p.T, "a new one", p.execute(), codes.Unavailable)
	p.trouble.Store("")
	p.absent("k")
}

func shutdown(p port) {
	open := p.begin(p.op(pb.Op_PUT, "k", 1))
	go p.Shutdown(p.ctx)
	p.awaitHealth(grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	wantCode(p.T, "a new transaction", p.execute(), codes.Unavailable)
	must(p, step(open, commit))
}

func tooManyConnections(p port) {
	second := pb.NewTablesClient(connect(p.T, p.addr))
	await.True(p, "a second connection is told why not", func() bool {
		_, err := second.Execute(p.ctx, &pb.Request{})
		if err == nil {
			p.Fatal("it was served")
		}
		return status.Code(err) == codes.ResourceExhausted && errors.Is(rpc.FromStatus(err), client.ErrOverloaded)
	})
	must(p, p.execute())
	p.conn.Close()
	await.Success(p, "it gets the free place", func() error { _, err := second.Execute(p.ctx, &pb.Request{}); return err })
}

func pushBack(p port) {
	var open []transact
	for _, key := range []string{"a", "b"} {
		await.Success(p, "a transaction begins", func() error { // the last call may not have been counted out yet
			stream, err := p.tables.Transact(p.ctx)
			if must(p, err); len(open) < 2 {
				if err = step(stream, &pb.Request{Ops: []*pb.Op{p.op(pb.Op_PUT, key, 10_000)}}); err == nil {
					open = append(open, stream)
				}
			}
			return err
		})
	}
	third := p.op(pb.Op_PUT, "c", 10_000)
	wantCode(p.T, "a third", p.execute(third), codes.ResourceExhausted)
	for _, stream := range open {
		must(p, step(stream, commit))
	}
	await.Success(p, "there is room again", func() error { return p.execute(p.op(pb.Op_IF_VERSION, "c", 0), third) })
}

func clientBacksOff(p port) {
	const adds = 50
	db, err := client.Dial(p.ctx, client.Options{Addrs: []string{p.addr}})
	must(p, err)
	defer db.Close()
	var group errgroup.Group
	for range adds {
		group.Go(func() error { _, err := db.Do(p.ctx, client.Add(p.Name(), []byte("n"), 1)); return err })
	}
	must(p, group.Wait())
	if results, err := db.Do(p.ctx, client.Get(p.Name(), []byte("n"))); err != nil || results[0].Counter() != adds {
		p.Errorf("the count is %v (%v)", results, err)
	}
}

func transactionTooLarge(p port) {
	open := p.begin(p.op(pb.Op_PUT, "a", 10_000))
	wantCode(p.T, "the second request", step(open, &pb.Request{Ops: []*pb.Op{p.op(pb.Op_PUT, "b", 10_000)}}), codes.InvalidArgument)
	p.absent("a")
}

func idle(p port) {
	stream, err := p.tables.Transact(p.ctx)
	must(p, err)
	for err = step(stream, &pb.Request{Ops: []*pb.Op{p.op(pb.Op_PUT, "k", 1)}}); err == nil; {
		_, err = stream.Recv()
	}
	wantCode(p.T, "waiting", err, codes.Aborted)
	p.absent("k")
}

// clientDoesNotRead asks for 300 MiB of answers and takes none.
func clientDoesNotRead(p port) {
	must(p, p.execute(p.op(pb.Op_PUT, "big", rpc.MaxValue)))
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	stream, err := p.tables.Multiplex(ctx)
	must(p, err)
	batch := new(pb.Requests)
	for i := range uint64(300) {
		batch.Requests = append(batch.Requests, &pb.Request{Transaction: i, Begin: true, End: pb.Request_END_COMMIT, Ops: []*pb.Op{p.op(pb.Op_GET, "big", 0)}})
	}
	must(p, stream.Send(batch))
	await.True(p, "answers pile up", func() bool { _, bytes := p.Load(); return bytes > 30<<20 })
	refused := 0
	for answered := 0; answered < len(batch.Requests); {
		responses, err := stream.Recv()
		must(p, err)
		for _, response := range responses.Responses {
			if answered++; response.Failure.GetReason() == pb.Failure_OVERLOADED {
				refused++
			}
		}
	}
	if refused == 0 {
		p.Error("nothing was refused")
	}
}
