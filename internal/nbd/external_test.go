//go:build external

package nbd_test

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/security"
)

func TestExternalNBDIsCoherentAndSurvivesItsWriter(t *testing.T) {
	cluster, dir := clustertest.Up(t, 3, "--nbd"), t.TempDir()
	env := []string{
		"TARN=" + clustertest.Binary(t),
		"TARN_ADDR=" + strings.Join(cluster.Addrs(), ","),
		"FIO=fio --name=job --ioengine=nbd --rw=randwrite --bsrange=512-256k --iodepth=16 --size=24m --randseed=7 --verify=crc32c --verify_state_save=0",
	}
	for i, name := range []string{"A", "B", "C"} {
		env = append(env, name+"=nbd://"+cluster.Nodes[i].NBD)
	}
	info := clustertest.Shell(t, dir, env, `
		for name in io fio ext4; do "$TARN" blob create $name --size 32MiB; done
		mkdir tree; head -c 5000001 /dev/urandom >tree/noise; seq 100000 >tree/numbers
		mkfs.ext4 -q -d tree ext4.img 32M
		"$TARN" blob put odd tree/noise

		nbdcopy $B/io null: # so that B has stale pages to give up
		qemu-io -f raw $A/io -c 'write -P 1 0 4M' -c flush
		qemu-io -f raw $B/io -c 'read -P 1 0 4M'
		qemu-io -f raw $A/io -c 'write -f -P 2 1000 5000' -c 'write -z 1M 64k' -c 'write -z -u 2M 1M' -c 'discard 3M 512k'
		$FIO --uri=$A/fio --do_verify=0
		nbdcopy --flush ext4.img $A/ext4
		nbdinfo --list $B`)
	for _, want := range []string{`export="ext4"`, "can_flush: true", "can_fua: true", "can_multi_conn: true", "can_trim: true", "can_zero: true"} {
		if !strings.Contains(info, want) {
			t.Errorf("no %q in\n%s", want, info)
		}
	}
	const verify = `
		qemu-io -f raw $N/io -c 'read -P 1 0 1000' -c 'read -P 2 1000 5000' -c 'read -P 1 6000 4000' \
			-c 'read -P 0 1M 64k' -c 'read -P 0 2M 1536k' -c 'read -P 1 3584k 512k' -c 'read -P 0 4M 28M'
		nbdinfo --map $N/io | grep -c hole | grep -x 2
		$FIO --uri=$N/fio --verify_only
		nbdcopy $N/ext4 copy.img; cmp ext4.img copy.img; e2fsck -fn copy.img
		qemu-img compare -f raw -F raw tree/noise $N/odd`
	clustertest.Shell(t, dir, env, "N=$B"+verify)

	// These last writes are in no pool but that of the node that dies.
	clustertest.Shell(t, dir, env, `qemu-io -f raw $A/fio -c 'write -P 9 30M 1M'`)
	clustertest.Must(t, syscall.Kill(cluster.Nodes[0].PID, syscall.SIGKILL))
	clustertest.Shell(t, dir, env, "N=$C"+verify+"\nqemu-io -f raw $C/fio -c 'read -P 9 30M 1M'")

	cluster.Terminate()
	clustertest.Shell(t, cluster.Dir, env, `"$TARN" check volume | grep "4 blobs"`)
}

func TestExternalNBDNeedsACertificateExceptOnItsSocket(t *testing.T) {
	dir := t.TempDir()
	for _, authority := range []string{"ours", "theirs"} {
		clustertest.Must(t, security.Issue(filepath.Join(dir, authority), security.Standard()...))
	}
	cluster := clustertest.Start(t, clustertest.Options{Nodes: 2, Configure: func(i int, c *host.Config) {
		c.TLSDir, c.NBDAddr = filepath.Join(dir, "ours", "node"), []string{"127.0.0.1:0", filepath.Join(dir, "s")}[i]
	}})
	_, err := cluster.Nodes[0].Blobs().Create(t.Context(), "d", 1<<20)
	clustertest.Must(t, err)
	clustertest.Shell(t, dir, []string{"ADDR=" + cluster.Nodes[0].NBDAddr()}, `
		read_with() {
			mkdir $1.pki; cp ours/ca.crt $1.pki/ca-cert.pem
			if [ -d $1 ]; then cp $1/client/tls.crt $1.pki/client-cert.pem; cp $1/client/tls.key $1.pki/client-key.pem; fi
			qemu-io --object tls-creds-x509,id=tls,endpoint=client,dir=$1.pki -c 'read -P 5 0 4k' \
				--image-opts driver=nbd,host=127.0.0.1,port=${ADDR#*:},export=d,tls-creds=tls
		}
		qemu-io -f raw 'nbd+unix:///d?socket=s' -c 'write -P 5 0 4k'
		read_with ours
		if read_with theirs || read_with nobody || nbdinfo nbd://$ADDR/d || nbdinfo --list nbd://$ADDR; then exit 1; fi`)
}
