package host_test

import (
	"errors"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/host"
)

func TestADisksWritesEndWithTheirMember(t *testing.T) {
	t.Parallel()
	h, ctx := startCluster(t, clustertest.Options{Nodes: 1}).Nodes[0], clustertest.Context(t)
	_, err := h.Blobs().Create(ctx, "d", 1)
	clustertest.Must(t, err)
	disk, _, err := host.Exports(h).Open(ctx, "d")
	clustertest.Must(t, err)

	h.Member().Stop()
	got := []byte{9}
	_, err = disk.ReadAt(ctx, got, 0) // waits for the next member
	clustertest.Must(t, err)
	_, refusal := disk.WriteAt(ctx, []byte{1}, 0)
	if _, err := disk.ReadAt(ctx, got, 0); err != nil || got[0] != 0 || !errors.Is(refusal, errs.ErrUnavailable) {
		t.Errorf("the write gave %v, and a read %v, %v", refusal, got, err)
	}
}
