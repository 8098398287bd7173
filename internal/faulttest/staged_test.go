package faulttest

import (
	"sync"
	"testing"

	"github.com/tarn-db/tarn/client"
	"github.com/tarn-db/tarn/internal/await"
	"github.com/tarn-db/tarn/internal/clustertest"
	"github.com/tarn-db/tarn/internal/device"
	"github.com/tarn-db/tarn/internal/host"
	"github.com/tarn-db/tarn/internal/member"
	"github.com/tarn-db/tarn/internal/size"
	"github.com/tarn-db/tarn/internal/stats"
	"github.com/tarn-db/tarn/internal/volume"
)

// staged is a cluster in this process, where each node's disk can be made to misbehave.
type staged struct {
	*clustertest.Cluster
	t      *testing.T
	disks  [3]*device.Faulty
	volume *volume.Volume // as it really is
}

// stage starts three nodes with small pools and logs. Any Wrap that configure sets lies under the node's Faulty.
func stage(t *testing.T, configure func(i int, c *host.Config)) *staged {
	s := &staged{t: t}
	options := clustertest.Options{Configure: func(i int, c *host.Config) {
		c.PoolSize, c.Wrap = 512*size.KiB, func(dev device.Device) device.Device { return dev }
		if configure != nil {
			configure(i, c)
		}
		inner := c.Wrap
		c.Wrap = func(dev device.Device) device.Device {
			s.disks[i] = device.NewFaulty(inner(dev))
			return s.disks[i]
		}
	}}
	options.Format.LogSize = size.MiB
	s.Cluster = clustertest.Start(t, options)
	s.volume = openVolume(t, s.Volume)
	return s
}

func openVolume(t *testing.T, path string) *volume.Volume {
	file, err := device.OpenReadOnly(path)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	v, err := volume.Open(file)
	must(t, err)
	return v
}

func (s *staged) dial(i int) *client.Client {
	return dial(s.t, client.Options{Addrs: []string{s.Nodes[i].ClientAddr()}})
}

// hang makes the chosen operations on some disks wait until resume is called.
func (s *staged) hang(chosen func(device.Op) bool, nodes ...int) (resume func()) {
	resumed := make(chan struct{})
	for _, i := range nodes {
		s.disks[i].Inject(func(op device.Op) error {
			if chosen(op) {
				<-resumed
			}
			return nil
		})
	}
	resume = sync.OnceFunc(func() { close(resumed) })
	s.t.Cleanup(resume)
	return resume
}

func everyOp(device.Op) bool { return true }

// member waits until a node has a member.
func (s *staged) member(i int) (m *member.Member) {
	s.t.Helper()
	await.True(s.t, "the node has a member", func() bool {
		m = s.Nodes[i].Member()
		return m != nil
	})
	return m
}

func (s *staged) slotOf(i int) int { return s.member(i).Txns().Slot() }

// inLog reports whether an offset lies in a slot's log.
func (s *staged) inLog(slot int, offset int64) bool {
	g := s.volume.Geometry
	return offset >= g.LogOffset(slot) && offset < g.LogOffset(slot)+g.LogSize
}

func (s *staged) expulsions() (count uint64) {
	for _, h := range s.Nodes {
		count += h.Stats().Snapshot().Counts[stats.Expulsions]
	}
	return count
}

// crashAndCheck kills all nodes, and checks what they leave.
func (s *staged) crashAndCheck() {
	s.t.Helper()
	for i := range s.Nodes {
		s.Kill(i)
	}
	report, err := host.Check(s.t.Context(), s.Volume, nil)
	must(s.t, err)
	must(s.t, report.Err())
}

// background runs a call, and returns where its error will be.
func background(call func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return done
}
