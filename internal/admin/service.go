package admin

import (
	"context"
	"encoding/json"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"

	"github.com/tarn-db/tarn/internal/rpc"
)

// serviceName is the gRPC service on the client port. Only the tarn command
// speaks it, so its messages are this package's types, as JSON.
const serviceName = "tarn.Admin"

// Operator carries out the commands on a node.
type Operator interface {
	Status(context.Context, None) (Status, error)
	Locks(context.Context, None) ([]Lock, error)
	Drain(context.Context, DrainRequest) (None, error)
	Remove(context.Context, RemoveRequest) (None, error)
	Tune(context.Context, TuneRequest) (Tuning, error)
	Grow(context.Context, GrowRequest) (Volume, error)
}

// None is an empty request or reply.
type None struct{}

// DrainRequest tells a node to leave and stop. The reply comes once it has begun to.
type DrainRequest struct {
	Name  string `json:"name"`
	Force bool   `json:"force"`
}

// RemoveRequest frees what a dead node still holds.
type RemoveRequest struct {
	Name        string `json:"name"`
	ConfirmDead bool   `json:"confirm_dead"`
}

// GrowRequest enlarges the volume, by default to the size of its device.
type GrowRequest struct {
	Size int64 `json:"size"`
}

// Tuning is what can be changed on a running node.
type Tuning struct {
	Policy   string `json:"policy"`
	PoolSize int64  `json:"pool_size"`
}

// TuneRequest changes the fields that are set, on the named node.
type TuneRequest struct {
	Name string `json:"name"`
	Tuning
}

// Method is one call of the service.
type Method[Request, Reply any] string

// The methods.
const (
	GetStatus Method[None, Status]        = "Status"
	GetLocks  Method[None, []Lock]        = "Locks"
	Drain     Method[DrainRequest, None]  = "Drain"
	Remove    Method[RemoveRequest, None] = "Remove"
	Grow      Method[GrowRequest, Volume] = "Grow"
	Tune      Method[TuneRequest, Tuning] = "Tune"
)

// Service describes the methods to a gRPC server.
func Service(o Operator) *grpc.ServiceDesc {
	return &grpc.ServiceDesc{
		ServiceName: serviceName,
		HandlerType: (*Operator)(nil),
		Methods: []grpc.MethodDesc{
			GetStatus.describe(o.Status), GetLocks.describe(o.Locks),
			Drain.describe(o.Drain), Remove.describe(o.Remove), Grow.describe(o.Grow), Tune.describe(o.Tune),
		},
	}
}

// Call makes the call on the first node within reach, whether that serves or not.
func (m Method[Request, Reply]) Call(ctx context.Context, pool *rpc.Pool, request Request) (reply Reply, err error) {
	node, err := pool.PickReachable(ctx)
	if err != nil {
		return reply, err
	}
	err = node.Conn.Invoke(ctx, m.path(), &request, &reply, grpc.CallContentSubtype(jsonCodec{}.Name()))
	return reply, rpc.FromStatus(err)
}

func (m Method[Request, Reply]) path() string { return "/" + serviceName + "/" + string(m) }

func (m Method[Request, Reply]) describe(handle func(context.Context, Request) (Reply, error)) grpc.MethodDesc {
	return grpc.MethodDesc{
		MethodName: string(m),
		Handler: func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			var request Request
			if err := decode(&request); err != nil {
				return nil, err
			}
			reply, err := handle(ctx, request)
			return reply, rpc.ToStatus(err)
		},
	}
}

type jsonCodec struct{}

func (jsonCodec) Name() string                       { return "tarn-json" }
func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }

func init() { encoding.RegisterCodec(jsonCodec{}) }
