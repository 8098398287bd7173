package admin

import (
	"fmt"
	"time"
)

// Thresholds of advice.
const (
	fullVolume    = 0.9
	lagEntries    = 10_000
	expiryWarning = 30 * 24 * time.Hour
)

// Advise lists what is wrong in s, each with its remedy.
func Advise(s Status, now time.Time) []string {
	advice := []string{}
	add := func(format string, args ...any) { advice = append(advice, fmt.Sprintf(format, args...)) }
	for _, n := range s.Nodes {
		switch {
		case n.State == Waiting:
			add("%s does not serve: %s", n.Name, n.Why)
		case n.State == Unreachable:
			add("%s does not answer %s (%s): check its host and the network; if it stays silent it is expelled and recovered", n.Name, s.Reporter, n.Why)
		case n.RaftLag > lagEntries:
			add("%s is %d Raft entries behind: check the disk under its --dir", n.Name, n.RaftLag)
		}
		if expiry := n.CertificateExpiry; !expiry.IsZero() && expiry.Sub(now) < expiryWarning {
			add("the certificate of %s runs out on %s: renew it with `tarn certs`", n.Name, expiry.Format(time.DateOnly))
		}
	}
	for _, name := range s.DownVoters {
		add("voter %s is down, so the quorum bears one failure fewer: start it again, or start another node to replace it", name)
	}
	for _, d := range s.Departed {
		if d.State == "quarantined" && !d.Drained {
			add("%s was expelled and may yet wake, so it keeps a slot: start it again, or if it is dead for certain run `tarn remove %s --confirm-dead`", d.Name, d.Name)
		}
	}
	v := s.Volume
	if s.Joined && v.FreeSlots == 0 {
		add("no slot is free, so no node can join or restart: drain or remove one")
	}
	if float64(v.UsedPages) > fullVolume*float64(v.Pages) {
		add("the volume is %d%% full: delete data, or run `tarn grow`", 100*v.UsedPages/v.Pages)
	}
	if v.DamagedSuperblocks > 0 {
		add("a superblock is damaged: find what else writes to the device; `tarn grow` rewrites both copies")
	}
	return advice
}
