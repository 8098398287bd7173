package node_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tarn-db/tarn/node"
)

// trial opens a cluster of one node on a new volume.
func trial(ctx context.Context) (n *node.Node, remove func()) {
	dir, err := os.MkdirTemp("", "tarn-example-")
	if err != nil {
		log.Fatal(err)
	}
	volume := filepath.Join(dir, "volume")
	if err := node.Format(context.Background(), volume, node.FormatOptions{Size: 64 << 20}); err != nil {
		log.Fatal(err)
	}
	n, err = node.Open(ctx, node.Options{Volume: volume, Dir: filepath.Join(dir, "node"), PoolSize: 8 << 20})
	if err != nil {
		log.Fatal(err)
	}
	return n, func() { n.Close(); os.RemoveAll(dir) }
}

func ExampleTable() {
	ctx := context.Background()
	n, remove := trial(ctx)
	defer remove()

	err := n.Update(ctx, func(tx *node.Tx) error {
		depths, err := tx.EnsureTable("depths")
		if err != nil {
			return err
		}
		return errors.Join(
			depths.Put([]byte("lake/upper"), []byte("12 m")),
			depths.Put([]byte("lake/lower"), []byte("30 m")),
			depths.Put([]byte("pond/mill"), []byte("2 m")),
		)
	})
	fmt.Println("update:", err)

	err = n.View(ctx, func(tx *node.Tx) error {
		depths, err := tx.Table("depths")
		if err != nil {
			return err
		}
		_, err = depths.Get([]byte("sea"))
		fmt.Println("missing:", errors.Is(err, node.ErrNotFound))
		return depths.Scan(node.Range{Prefix: []byte("lake/"), Reverse: true}, func(key, value []byte) bool {
			fmt.Printf("%s: %s\n", key, value)
			return true
		})
	})
	fmt.Println("view:", err)
	// Output:
	// update: <nil>
	// missing: true
	// lake/upper: 12 m
	// lake/lower: 30 m
	// view: <nil>
}

func ExampleRecords() {
	ctx := context.Background()
	n, remove := trial(ctx)
	defer remove()

	fmt.Println("create:", n.CreateRecords(ctx, "counters", 1, 1000))
	counter := make([]byte, 1)
	for range 2 {
		err := n.Update(ctx, func(tx *node.Tx) error {
			counters, err := tx.Records("counters")
			if err != nil {
				return err
			}
			if err := counters.ReadForUpdate(7, counter); err != nil {
				return err
			}
			counter[0]++
			return counters.Write(7, counter)
		})
		fmt.Println(counter[0], err)
	}
	fmt.Println("drop:", n.DropRecords(ctx, "counters"))
	// Output:
	// create: <nil>
	// 1 <nil>
	// 2 <nil>
	// drop: <nil>
}
