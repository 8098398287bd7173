package system

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

const (
	counterSchema = `CREATE TABLE bench (k bigint NOT NULL, v bigint NOT NULL) WITH (fillfactor = 90);
		CREATE FUNCTION transact(updates bigint[], reads bigint[]) RETURNS SETOF bigint LANGUAGE plpgsql AS $$ BEGIN
			IF updates IS NOT NULL THEN
				RETURN QUERY UPDATE bench SET v = v + 1 WHERE k = ANY(updates) RETURNING v;
			END IF;
			RETURN QUERY SELECT v FROM bench WHERE k = ANY(reads);
		END $$`
	recordSchema = `CREATE TABLE bench (k bytea NOT NULL, v bytea NOT NULL) WITH (fillfactor = 90)`
)

// postgres is a PostgreSQL server with prepared statements. Each transaction takes one round trip.
type postgres struct {
	form   postgresForm
	server *process
	// The readers' transactions are declared read-only, which spares them most predicate locks.
	writers, readers *pgxpool.Pool
}

// postgresForm queues the statements of a transaction. They return a row for each key.
type postgresForm func(b *pgx.Batch, updates, reads []int64)

func asOneStatement(b *pgx.Batch, updates, reads []int64) {
	if len(updates) == 0 {
		b.Queue(`SELECT v FROM bench WHERE k = ANY($1)`, reads)
		return
	}
	b.Queue(`WITH updated AS (UPDATE bench SET v = v + 1 WHERE k = ANY($1) RETURNING v)
		SELECT v FROM updated UNION ALL SELECT v FROM bench WHERE k = ANY($2)`, updates, reads)
}

func asPipeline(b *pgx.Batch, updates, reads []int64) {
	for _, k := range updates {
		b.Queue(`UPDATE bench SET v = v + 1 WHERE k = $1 RETURNING v`, k)
	}
	for _, k := range reads {
		b.Queue(`SELECT v FROM bench WHERE k = $1`, k)
	}
}

func asFunction(b *pgx.Batch, updates, reads []int64) {
	b.Queue(`SELECT transact($1, $2)`, updates, reads)
}

func (p *postgres) start(ctx context.Context, c Config) (err error) {
	var url string
	if p.server, url, err = startPostgres(ctx, c); err != nil {
		return err
	}
	url += fmt.Sprint("&pool_max_conns=", c.Connections)
	if p.writers, err = pgxpool.New(ctx, url); err != nil {
		return err
	}
	if p.readers, err = pgxpool.New(ctx, url+"&default_transaction_read_only=on"); err != nil {
		return err
	}
	return p.load(ctx, c)
}

func (p *postgres) load(ctx context.Context, c Config) error {
	schema := recordSchema
	if c.Counters {
		schema = counterSchema
	}
	if _, err := p.writers.Exec(ctx, schema); err != nil {
		return err
	}
	for batch := range c.Batches {
		rows := pgx.CopyFromSlice(len(batch), func(i int) ([]any, error) {
			if c.Counters {
				return []any{int64(binary.BigEndian.Uint64(batch[i].Key)), int64(binary.BigEndian.Uint64(batch[i].Value))}, nil
			}
			return []any{batch[i].Key, batch[i].Value}, nil
		})
		if _, err := p.writers.CopyFrom(ctx, pgx.Identifier{tableName}, []string{"k", "v"}, rows); err != nil {
			return err
		}
	}
	for _, statement := range []string{
		`ALTER TABLE bench ADD PRIMARY KEY (k)`, `VACUUM (FREEZE, ANALYZE) bench`, `CHECKPOINT`,
		`CREATE EXTENSION pg_prewarm`, `SELECT pg_prewarm('bench'), pg_prewarm('bench_pkey')`,
	} {
		if _, err := p.writers.Exec(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// retry repeats an attempt that fails to serialize or deadlocks.
func retry(attempt func() error) error {
	for {
		err := attempt()
		if failure, ok := errors.AsType[*pgconn.PgError](err); !ok || failure.Code != "40001" && failure.Code != "40P01" {
			return err
		}
	}
}

func (p *postgres) Transact(ctx context.Context, t workload.Txn) error {
	var updates, reads []int64
	pool := p.readers
	for _, a := range t.Accesses {
		if a.Update {
			updates, pool = append(updates, int64(RowNumber(a))), p.writers
		} else {
			reads = append(reads, int64(RowNumber(a)))
		}
	}
	return retry(func() error {
		var batch pgx.Batch // all of a batch is one transaction
		p.form(&batch, updates, reads)
		found := 0
		for _, statement := range batch.QueuedQueries {
			statement.Query(func(rows pgx.Rows) error {
				for rows.Next() {
					found++
				}
				return rows.Err()
			})
		}
		err := pool.SendBatch(ctx, &batch).Close()
		if err == nil && found != len(t.Accesses) {
			return errMissing
		}
		return err
	})
}

func (p *postgres) Get(ctx context.Context, _ int, key []byte) (value []byte, err error) {
	err = retry(func() error { return p.readers.QueryRow(ctx, `SELECT v FROM bench WHERE k = $1`, key).Scan(&value) })
	return value, err
}

func (p *postgres) Put(ctx context.Context, _ int, key, value []byte) error {
	return retry(func() error {
		_, err := p.writers.Exec(ctx, `INSERT INTO bench VALUES ($1, $2) ON CONFLICT (k) DO UPDATE SET v = $2`, key, value)
		return err
	})
}

func (p *postgres) Scan(ctx context.Context, _ int, from []byte, limit int, visit Visitor) error {
	return retry(func() error {
		return p.visit(ctx, visit, `SELECT k, v FROM bench WHERE k >= $1 ORDER BY k LIMIT $2`, from, limit)
	})
}

func (p *postgres) Audit(ctx context.Context, visit Visitor) error {
	return p.visit(ctx, visit, `SELECT k, v FROM bench ORDER BY k`)
}

// visit shows a query's rows in their binary form, which for a bigint is that of a counter.
func (p *postgres) visit(ctx context.Context, visit Visitor, query string, args ...any) error {
	rows, err := p.readers.Query(ctx, query, args...)
	if err != nil {
		return err
	}
	for rows.Next() {
		visit(rows.RawValues()[0], rows.RawValues()[1])
	}
	return rows.Err()
}

func (p *postgres) Close() error {
	for _, pool := range []*pgxpool.Pool{p.writers, p.readers} {
		if pool != nil {
			pool.Close()
		}
	}
	if p.server != nil {
		stopAll(p.server)
	}
	return nil
}
