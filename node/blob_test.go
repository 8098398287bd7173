package node_test

import (
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/node"
)

func TestBlobsOutlastTheirNode(t *testing.T) {
	t.Parallel()
	ctx := clustertest.Context(t)
	options := node.Options{Volume: clustertest.New(t, clustertest.Options{}).Volume, Dir: filepath.Join(t.TempDir(), "n")}
	n, err := node.Open(ctx, options)
	clustertest.Must(t, err)
	first, err := n.PutBlob(ctx, "a", strings.NewReader("hello, world"))
	clustertest.Must(t, err)
	b, err := n.OpenBlob(ctx, "a")
	clustertest.Must(t, err)
	_, writeErr := b.WriteAt([]byte("j"), 0)
	_, createErr := n.CreateBlob(ctx, "b", 9)
	clustertest.Must(t, errors.Join(writeErr, createErr, b.Truncate(5), n.DeleteBlob(ctx, "b"), n.Close()))

	n, err = node.Open(ctx, options)
	clustertest.Must(t, err)
	defer n.Close()
	var got strings.Builder
	if info, err := n.GetBlob(ctx, "a", &got); err != nil || got.String() != "jello" || info.ID != first.ID || info.Version == first.Version {
		t.Errorf("got %q and %+v, after %+v; error %v", &got, info, first, err)
	}
	var listed []node.BlobInfo
	for info, err := range n.Blobs(ctx, "") {
		clustertest.Must(t, err)
		listed = append(listed, info)
	}
	if !slices.Equal(listed, []node.BlobInfo{{Name: "a", Size: 5}}) {
		t.Errorf("listed %+v", listed)
	}
	if _, err := n.GetBlob(ctx, "b", io.Discard); !errors.Is(err, node.ErrNotFound) {
		t.Errorf("a deleted blob: %v", err)
	}
}
