package system

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

const (
	etcdMembers   = 3
	etcdLoadBatch = 1000
)

// etcd is three members and a client of their leader, which saves forwarding.
type etcd struct {
	members []*process
	client  *clientv3.Client
}

func (e *etcd) start(ctx context.Context, c Config) error {
	program, err := exec.LookPath("etcd")
	if err != nil {
		return errors.New("etcd is not installed: install Debian's etcd-server, or leave it out of --systems")
	}
	var clientURLs, peerURLs, founders []string
	for i := range etcdMembers {
		clientURLs, peerURLs = append(clientURLs, "http://"+freeAddr()), append(peerURLs, "http://"+freeAddr())
		founders = append(founders, fmt.Sprintf("m%d=%s", i, peerURLs[i]))
	}
	for i := range etcdMembers {
		name := fmt.Sprint("m", i)
		dir := filepath.Join(c.Dir, name)
		member, err := spawn(exec.Command(program, "--name", name, "--data-dir", dir,
			"--listen-client-urls", clientURLs[i], "--advertise-client-urls", clientURLs[i],
			"--listen-peer-urls", peerURLs[i], "--initial-advertise-peer-urls", peerURLs[i],
			"--initial-cluster", strings.Join(founders, ","), "--initial-cluster-token", c.Dir,
			"--max-txn-ops", fmt.Sprint(etcdLoadBatch), "--quota-backend-bytes", fmt.Sprint(8<<30),
			"--election-timeout", "2500", "--logger", "zap", "--log-level", "error"), dir+".log", syscall.SIGKILL)
		if err != nil {
			return err
		}
		e.members = append(e.members, member)
	}
	if err := e.members[0].await(ctx, func(ctx context.Context) error { return e.dialLeader(ctx, clientURLs) }); err != nil {
		return err
	}
	return e.load(ctx, c)
}

func (e *etcd) dialLeader(ctx context.Context, urls []string) (err error) {
	for _, url := range urls {
		client, err := clientv3.New(clientv3.Config{Endpoints: []string{url}, Logger: zap.NewNop()})
		if err != nil {
			return err
		}
		if status, err := client.Status(ctx, url); err == nil && status.Leader == status.Header.MemberId {
			e.client = client
			return nil
		}
		client.Close()
	}
	return errors.New("no member leads")
}

func (e *etcd) load(ctx context.Context, c Config) error {
	loaders, ctx := errgroup.WithContext(ctx)
	loaders.SetLimit(4)
	for batch := range c.Batches {
		for rows := range slices.Chunk(batch, etcdLoadBatch) {
			puts := make([]clientv3.Op, len(rows))
			for i, row := range rows {
				puts[i] = clientv3.OpPut(string(row.Key), string(row.Value))
			}
			loaders.Go(func() error {
				_, err := e.client.Txn(ctx).Then(puts...).Commit()
				return err
			})
		}
	}
	return loaders.Wait()
}

// Transact takes one request if it only reads. Otherwise it reads the rows to
// be updated, and then does all the rest on condition that those are unchanged.
func (e *etcd) Transact(ctx context.Context, t workload.Txn) error {
	var reads, updates []clientv3.Op
	for _, a := range t.Accesses {
		if get := clientv3.OpGet(string(encode(nil, RowNumber(a)))); a.Update {
			updates = append(updates, get)
		} else {
			reads = append(reads, get)
		}
	}
	for {
		var unchanged []clientv3.Cmp
		ops := slices.Clip(reads)
		if len(updates) > 0 {
			before, err := e.commit(ctx, nil, updates)
			if err != nil {
				return err
			}
			for _, response := range before.Responses {
				row := response.GetResponseRange().Kvs[0]
				unchanged = append(unchanged, clientv3.Compare(clientv3.ModRevision(string(row.Key)), "=", row.ModRevision))
				ops = append(ops, clientv3.OpPut(string(row.Key), string(plusOne(nil, row.Value))))
			}
		}
		if after, err := e.commit(ctx, unchanged, ops); err != nil || after.Succeeded {
			return err
		}
	}
}

func (e *etcd) commit(ctx context.Context, conditions []clientv3.Cmp, ops []clientv3.Op) (*clientv3.TxnResponse, error) {
	result, err := e.client.Txn(ctx).If(conditions...).Then(ops...).Commit()
	if err != nil {
		return nil, err
	}
	for _, response := range result.Responses {
		if read := response.GetResponseRange(); read != nil && len(read.Kvs) == 0 {
			return nil, errMissing
		}
	}
	return result, nil
}

func (e *etcd) Get(ctx context.Context, _ int, key []byte) ([]byte, error) {
	found, err := e.client.Get(ctx, string(key))
	if err != nil {
		return nil, err
	}
	if len(found.Kvs) == 0 {
		return nil, errMissing
	}
	return found.Kvs[0].Value, nil
}

func (e *etcd) Put(ctx context.Context, _ int, key, value []byte) error {
	_, err := e.client.Put(ctx, string(key), string(value))
	return err
}

func (e *etcd) Scan(ctx context.Context, _ int, from []byte, limit int, visit Visitor) error {
	found, err := e.client.Get(ctx, string(from), clientv3.WithFromKey(), clientv3.WithLimit(int64(limit)))
	if err != nil {
		return err
	}
	for _, row := range found.Kvs {
		visit(row.Key, row.Value)
	}
	return nil
}

// Audit takes large steps, since etcd counts all the keys of a range whatever its limit.
func (e *etcd) Audit(ctx context.Context, visit Visitor) error {
	return auditByScans(ctx, e, 1<<19, visit)
}

func (e *etcd) Close() error {
	if e.client != nil {
		e.client.Close()
	}
	stopAll(e.members...)
	return nil
}
