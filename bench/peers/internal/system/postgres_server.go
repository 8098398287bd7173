package system

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5"
)

// postgresRowSize is what a counter takes of the table and its index.
const postgresRowSize = 70

// MaxConnections lets two pools fit within max_connections.
const MaxConnections = 90

// postgresSettings keep the defaults for durability.
var postgresSettings = []string{
	"listen_addresses=127.0.0.1", "unix_socket_directories=", "max_connections=200",
	"default_transaction_isolation=serializable",
	// Ample predicate locks stay on rows, so that few transactions fail for nothing.
	"max_pred_locks_per_transaction=1024", "max_pred_locks_per_page=16",
	"plan_cache_mode=force_generic_plan", "jit=off", "enable_seqscan=off", "enable_bitmapscan=off", "max_parallel_workers_per_gather=0",
	// No checkpoint falls into a run.
	"wal_level=minimal", "max_wal_senders=0", "max_wal_size=16GB", "checkpoint_timeout=1h", "wal_buffers=16MB",
	"log_min_messages=fatal", "log_min_error_statement=fatal",
}

// startPostgres makes a database and starts its server. It returns the server even with an error.
func startPostgres(ctx context.Context, c Config) (server *process, url string, err error) {
	programs, err := findPostgres()
	if err != nil {
		return nil, "", err
	}
	data, passwordFile, password := filepath.Join(c.Dir, "data"), filepath.Join(c.Dir, "password"), rand.Text()
	if err := os.WriteFile(passwordFile, []byte(password), 0o600); err != nil {
		return nil, "", err
	}
	owner, err := giveAway(c.Dir, passwordFile)
	if err != nil {
		return nil, "", err
	}
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(programs, name), append(args, "-D", data)...)
		cmd.Dir, cmd.SysProcAttr = c.Dir, &syscall.SysProcAttr{Credential: owner}
		return cmd
	}
	initdb := command("initdb", "--username=bench", "--auth=scram-sha-256", "--pwfile="+passwordFile, "--locale=C", "--no-sync")
	if output, err := initdb.CombinedOutput(); err != nil {
		return nil, "", fmt.Errorf("initdb: %w: %s", err, output)
	}

	buffers := 4 * c.Cache
	if c.Scarce {
		buffers = max(c.cache(postgresRowSize), 2*smallestPool)
	}
	addr := freeAddr()
	_, port, _ := net.SplitHostPort(addr)
	args := []string{"-p", port, fmt.Sprintf("--shared_buffers=%dkB", buffers>>10)}
	for _, setting := range postgresSettings {
		args = append(args, "--"+setting)
	}
	if server, err = spawn(command("postgres", args...), filepath.Join(c.Dir, "log"), syscall.SIGQUIT); err != nil {
		return nil, "", err
	}
	url = fmt.Sprintf("postgres://bench:%s@%s/postgres?sslmode=disable", password, addr)
	return server, url, server.await(ctx, func(ctx context.Context) error {
		connection, err := pgx.Connect(ctx, url)
		if err != nil {
			return err
		}
		return connection.Close(ctx)
	})
}

// findPostgres returns the directory of the server's programs, which Debian keeps off the PATH.
func findPostgres() (string, error) {
	if initdb, err := exec.LookPath("initdb"); err == nil {
		return filepath.Dir(initdb), nil
	}
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1]), nil
	}
	return "", errors.New("PostgreSQL is not installed: install Debian's postgresql, or leave it out of --systems")
}

// giveAway hands paths to the user nobody if this is root, as whom PostgreSQL
// does not run. It returns that user, or else nil.
func giveAway(paths ...string) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	for _, path := range paths {
		err = errors.Join(err, os.Chown(path, uid, gid))
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, err
}
