package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/host"
)

func Example() {
	addr, stop := startNode() // or use an address that `tarn up` prints
	defer stop()

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	db, err := client.Dial(ctx, client.Options{Addrs: []string{addr}})
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	err = db.Update(ctx, func(tx *client.Tx) error {
		users, err := tx.EnsureTable("users")
		if err != nil {
			return err
		}
		return errors.Join(users.Put([]byte("ada"), []byte("Lovelace")), users.Put([]byte("alan"), []byte("Turing")))
	})
	if err != nil {
		log.Fatal(err)
	}
	name, err := db.Get(ctx, "users", []byte("ada"))
	fmt.Println(string(name), err)
	// Output: Lovelace <nil>
}

// A transfer and the row that keeps it from being made twice, in one round trip.
func ExampleClient_Do() {
	ctx, db, stop := connect(nil)
	defer stop()

	for range 2 {
		results, err := db.Do(ctx,
			client.EnsureTable("bank"),
			client.IfVersion("bank", []byte("order/17"), 0),
			client.Put("bank", []byte("order/17"), []byte("paid")),
			client.Add("bank", []byte("ada"), -30),
			client.Add("bank", []byte("alan"), 30))
		switch {
		case errors.Is(err, client.ErrConditionFailed):
			fmt.Println("paid already")
		case err != nil:
			log.Fatal(err)
		default:
			fmt.Println("alan has", results[4].Counter())
		}
	}
	// Output:
	// alan has 30
	// paid already
}

func ExampleClient_GetCached() {
	ctx, db, stop := connect(&client.RowCacheOptions{})
	defer stop()

	if err := db.Put(ctx, "settings", []byte("theme"), []byte("dark")); err != nil {
		log.Fatal(err)
	}
	theme, err := db.GetCached(ctx, "settings", []byte("theme"), time.Second)
	fmt.Println(string(theme), err)
	// Output: dark <nil>
}

func connect(cache *client.RowCacheOptions) (context.Context, *client.Client, func()) {
	addr, stop := startNode()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	db, err := client.Dial(ctx, client.Options{Addrs: []string{addr}, RowCache: cache})
	if err != nil {
		log.Fatal(err)
	}
	return ctx, db, func() { db.Close(); cancel(); stop() }
}

// startNode runs a cluster of one node on a temporary volume.
func startNode() (addr string, stop func()) {
	dir, err := os.MkdirTemp("", "tarn-example")
	if err != nil {
		log.Fatal(err)
	}
	ctx, volume := context.Background(), filepath.Join(dir, "volume")
	if _, _, err := host.Format(ctx, volume, host.FormatOptions{Size: 64 << 20}); err != nil {
		log.Fatal(err)
	}
	node, err := host.Start(host.Config{Volume: volume, Dir: filepath.Join(dir, "node"), ClientAddr: "127.0.0.1:0"})
	if err != nil {
		log.Fatal(err)
	}
	return node.ClientAddr(), func() { node.Kill(); os.RemoveAll(dir) }
}
