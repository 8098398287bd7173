package node_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/node"
)

// The bank is one record file: the accounts, then for each teller the number of
// transfers that it has made. A teller's nth transfer is always the same one,
// so those numbers say exactly what every balance must be.
const (
	bank      = "bank"
	accounts  = 2000
	branches  = 3 // processes
	tellers   = 4 // in each
	branchVar = "BANK_BRANCH"
)

func TestMain(m *testing.M) {
	if branch, err := strconv.Atoi(os.Getenv(branchVar)); err == nil {
		fmt.Println(runBranch(branch, node.Options{Volume: os.Args[1], Dir: os.Args[2], Listen: os.Args[3], PoolSize: 1 << 20}))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func nthTransfer(teller int, n int64) (from, to uint64, amount int64) {
	random := rand.New(rand.NewPCG(uint64(teller), uint64(n)))
	return random.Uint64N(accounts), random.Uint64N(accounts), 1 + random.Int64N(100)
}

func add(file *node.Records, record uint64, amount int64) (sum int64, err error) {
	value := make([]byte, 64)
	if err := file.ReadForUpdate(record, value); err != nil {
		return 0, err
	}
	sum = int64(binary.LittleEndian.Uint64(value)) + amount
	binary.LittleEndian.PutUint64(value, uint64(sum))
	return sum, file.Write(record, value)
}

// runBranch prints each transfer that is acknowledged, until it is killed.
func runBranch(branch int, o node.Options) error {
	ctx := context.Background()
	n, err := node.Open(ctx, o)
	if err != nil {
		return err
	}
	failed := make(chan error)
	for teller := branch * tellers; teller < (branch+1)*tellers; teller++ {
		go func() {
			for {
				var made int64
				err := n.Update(ctx, func(tx *node.Tx) error {
					file, err := tx.Records(bank)
					if err != nil {
						return err
					}
					if made, err = add(file, accounts+uint64(teller), 1); err != nil {
						return err
					}
					from, to, amount := nthTransfer(teller, made)
					if _, err = add(file, from, -amount); err == nil {
						_, err = add(file, to, amount)
					}
					return err
				})
				if err == nil {
					fmt.Printf("teller %d made %d\n", teller, made)
				} else if !errors.Is(err, node.ErrOutcomeUnknown) && !errors.Is(err, node.ErrLockTimeout) {
					failed <- err
				}
			}
		}()
	}
	return <-failed
}

func TestAcknowledgedTransfersSurviveKillingEveryProcess(t *testing.T) {
	must, dir := clustertest.Must, t.TempDir()
	volume, dirs := filepath.Join(dir, "volume"), filepath.Join(dir, "nodes")
	must(t, node.Format(t.Context(), volume, node.FormatOptions{Size: 64 << 20, LogSize: 1 << 20}))
	withNode(t, volume, func(n *node.Node) { must(t, n.CreateRecords(t.Context(), bank, 64, accounts+branches*tellers)) })

	var addrs [branches]string
	for i := range addrs {
		addrs[i] = clustertest.FreeAddr(t)
	}
	var acknowledged [branches * tellers]int64
	for _, start := range []string{"the first start", "a restart", "a restart without directories"} {
		if strings.Contains(start, "without") {
			must(t, os.RemoveAll(dirs))
		}
		var processes []*clustertest.Process
		for i, addr := range addrs {
			cmd := exec.Command(os.Args[0], volume, filepath.Join(dirs, fmt.Sprint(i)), addr)
			cmd.Env = append(os.Environ(), fmt.Sprint(branchVar, "=", i))
			processes = append(processes, clustertest.Spawn(t, cmd))
		}
		for _, p := range processes {
			await.True(t, "money moves after "+start, func() bool { return strings.Count(p.Log.String(), "teller") >= 200 })
		}
		for _, p := range processes {
			must(t, p.Process.Kill())
		}
		for _, p := range processes {
			<-p.Exited
			for line := range strings.Lines(p.Log.String()) {
				var teller int
				var made int64
				if _, err := fmt.Sscanf(line, "teller %d made %d\n", &teller, &made); err != nil || made <= acknowledged[teller] {
					t.Fatalf("after %s: %q follows transfer %d", start, line, acknowledged[teller])
				}
				acknowledged[teller] = made
			}
		}
	}
	withNode(t, volume, func(n *node.Node) { audit(t, n, acknowledged[:]) })
	must(t, node.Check(t.Context(), volume))
}

func withNode(t *testing.T, volume string, use func(*node.Node)) {
	n, err := node.Open(clustertest.Context(t), node.Options{Volume: volume, Dir: t.TempDir(), PoolSize: 4 << 20, Logger: clustertest.Logger(t)})
	clustertest.Must(t, err)
	defer func() { clustertest.Must(t, n.Close()) }()
	use(n)
}

func audit(t *testing.T, n *node.Node, acknowledged []int64) {
	var found, want [accounts + branches*tellers]int64
	clustertest.Must(t, n.View(t.Context(), func(tx *node.Tx) error {
		file, err := tx.Records(bank)
		value := make([]byte, 64)
		for i := 0; err == nil && i < len(found); i++ {
			err = file.Read(uint64(i), value)
			found[i] = int64(binary.LittleEndian.Uint64(value))
		}
		return err
	}))
	for teller, made := range found[accounts:] {
		if made < acknowledged[teller] {
			t.Errorf("teller %d was told of %d transfers, and %d are there", teller, acknowledged[teller], made)
		}
		for i := range made {
			from, to, amount := nthTransfer(teller, i+1)
			want[from] -= amount
			want[to] += amount
		}
	}
	for account, balance := range found[:accounts] {
		if balance != want[account] {
			t.Fatalf("account %d holds %d, and its transfers come to %d", account, balance, want[account])
		}
	}
}
