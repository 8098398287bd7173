package server

import (
	"strings"
	"time"

	"google.golang.org/grpc"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

type discovery struct {
	tarnpb.UnimplementedDiscoveryServer
	server *Server
}

func (d discovery) WatchNodes(_ *tarnpb.Empty, stream grpc.ServerStreamingServer[tarnpb.Nodes]) error {
	config := &d.server.config
	heartbeat := time.NewTicker(rpc.Heartbeat)
	defer heartbeat.Stop()
	for {
		_, changed, refusal := d.server.gate.state()
		report := &tarnpb.Nodes{Cluster: config.Cluster, Name: config.Name, Addrs: config.Addrs()}
		if refusal != nil {
			report.Trouble = strings.TrimPrefix(rpc.ToFailure(refusal).Message, errs.ErrUnavailable.Error()+": ")
		}
		if err := stream.Send(report); err != nil {
			return err
		}
		select {
		case <-heartbeat.C:
		case <-changed:
		case <-stream.Context().Done():
			return stream.Context().Err()
		case <-d.server.ctx.Done():
			return errDraining
		}
	}
}
