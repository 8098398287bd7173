package system

import (
	"bytes"
	"context"
	"math"
	"path/filepath"
	"sync"

	"go.etcd.io/bbolt"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

// boltDB is bbolt with group commit. Its own Batch would make each writer wait for a timer.
type boltDB struct {
	db     *bbolt.DB
	writes chan boltWrite
	writer sync.WaitGroup
}

type boltWrite struct {
	apply func(*bbolt.Bucket) error
	done  chan error
}

var bucketName = []byte(tableName)

func (b *boltDB) start(_ context.Context, c Config) (err error) {
	const waitingWrites = 1024
	b.db, err = bbolt.Open(filepath.Join(c.Dir, "db"), 0o600, &bbolt.Options{
		NoFreelistSync: true, FreelistType: bbolt.FreelistMapType, InitialMmapSize: int(4 * c.Cache), NoStatistics: true,
	})
	if err != nil {
		return err
	}
	b.writes = make(chan boltWrite, waitingWrites)
	b.writer.Go(b.commitGroups)
	for batch := range c.Batches {
		err := b.write(func(bucket *bbolt.Bucket) (err error) {
			bucket.FillPercent = 1
			for i := 0; i < len(batch) && err == nil; i++ {
				err = bucket.Put(batch[i].Key, batch[i].Value)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *boltDB) commitGroups() {
	for first := range b.writes {
		group := []boltWrite{first}
		err := b.db.Update(func(tx *bbolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists(bucketName)
			for i := 0; i < len(group) && err == nil; i++ {
				if err = group[i].apply(bucket); len(b.writes) > 0 {
					group = append(group, <-b.writes)
				}
			}
			return err
		})
		for _, w := range group {
			w.done <- err
		}
	}
}

func (b *boltDB) write(apply func(*bbolt.Bucket) error) error {
	w := boltWrite{apply, make(chan error, 1)}
	b.writes <- w
	return <-w.done
}

func (b *boltDB) read(look func(*bbolt.Bucket) error) error {
	return b.db.View(func(tx *bbolt.Tx) error { return look(tx.Bucket(bucketName)) })
}

func (b *boltDB) Transact(_ context.Context, t workload.Txn) error {
	accessAll := func(bucket *bbolt.Bucket) error {
		cursor, key := bucket.Cursor(), make([]byte, 8) // Get would make a cursor each time
		for _, a := range t.Accesses {
			found, value := cursor.Seek(encode(key, RowNumber(a)))
			if !bytes.Equal(found, key) {
				return errMissing
			}
			if a.Update {
				if err := bucket.Put(key, plusOne(nil, value)); err != nil {
					return err
				}
			}
		}
		return nil
	}
	if t.Updates() {
		return b.write(accessAll)
	}
	return b.read(accessAll)
}

func (b *boltDB) Get(_ context.Context, _ int, key []byte) (value []byte, err error) {
	err = b.read(func(bucket *bbolt.Bucket) error {
		if value = bytes.Clone(bucket.Get(key)); value == nil {
			return errMissing
		}
		return nil
	})
	return value, err
}

func (b *boltDB) Put(_ context.Context, _ int, key, value []byte) error {
	return b.write(func(bucket *bbolt.Bucket) error { return bucket.Put(key, value) })
}

func (b *boltDB) Scan(_ context.Context, _ int, from []byte, limit int, visit Visitor) error {
	return b.read(func(bucket *bbolt.Bucket) error {
		cursor, more := bucket.Cursor(), atMost(limit, visit)
		for key, value := cursor.Seek(from); key != nil && more(key, value); {
			key, value = cursor.Next()
		}
		return nil
	})
}

func (b *boltDB) Audit(ctx context.Context, visit Visitor) error {
	return b.Scan(ctx, 0, nil, math.MaxInt, visit)
}

func (b *boltDB) Close() error {
	if b.db == nil {
		return nil
	}
	close(b.writes)
	b.writer.Wait()
	return b.db.Close()
}
