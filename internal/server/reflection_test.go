package server_test

import (
	"slices"
	"strings"
	"testing"

	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/tarn-db/tarn/internal/clustertest"
)

// The client here works as grpcurl does: it knows only what reflection tells it.
func TestTransactionByReflectionAlone(t *testing.T) {
	t.Parallel()
	ctx := clustertest.Context(t)
	conn := connect(t, clustertest.Start(t, clustertest.Options{Nodes: 1}).Addrs()[0])
	stream, err := reflectionpb.NewServerReflectionClient(conn).ServerReflectionInfo(ctx)
	must(t, err)
	ask := func(request *reflectionpb.ServerReflectionRequest) *reflectionpb.ServerReflectionResponse {
		must(t, stream.Send(request))
		response, err := stream.Recv()
		if must(t, err); response.GetErrorResponse() != nil {
			t.Fatalf("%v: %v", request, response.GetErrorResponse())
		}
		return response
	}

	var set descriptorpb.FileDescriptorSet
	listing := ask(&reflectionpb.ServerReflectionRequest{MessageRequest: &reflectionpb.ServerReflectionRequest_ListServices{}})
	for _, service := range listing.GetListServicesResponse().Service {
		symbol := &reflectionpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service.Name}
		for _, encoded := range ask(&reflectionpb.ServerReflectionRequest{MessageRequest: symbol}).GetFileDescriptorResponse().FileDescriptorProto {
			file := new(descriptorpb.FileDescriptorProto)
			must(t, proto.Unmarshal(encoded, file))
			if !slices.ContainsFunc(set.File, func(f *descriptorpb.FileDescriptorProto) bool { return f.GetName() == file.GetName() }) {
				set.File = append(set.File, file)
			}
		}
	}
	files, err := protodesc.NewFiles(&set)
	must(t, err)
	found, err := files.FindDescriptorByName("tarn.v1.Tables.Execute")
	must(t, err)
	method := found.(protoreflect.MethodDescriptor)

	request, response := dynamicpb.NewMessage(method.Input()), dynamicpb.NewMessage(method.Output())
	must(t, protojson.Unmarshal([]byte(`{"ops": [
		{"kind": "CREATE_TABLE", "table": "stock"},
		{"kind": "IF_VERSION", "table": "stock", "key": "bnV0cw==", "version": 0},
		{"kind": "ADD", "table": "stock", "key": "bnV0cw==", "delta": 5}]}`), request))
	must(t, conn.Invoke(ctx, "/tarn.v1.Tables/Execute", request, response))
	if got := protojson.Format(response); !strings.Contains(got, `"AAAAAAAAAAU="`) {
		t.Errorf("the response has no 5: %s", got)
	}
}
