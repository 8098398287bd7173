package admin

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestRatesAllowForRestartsAndNewcomers(t *testing.T) {
	node := func(name string, commits, sent uint64) Node {
		return Node{Name: name, State: Serving, Counters: Counters{Commits: commits}, SentTo: map[string]uint64{"a": sent}}
	}
	rates := Compare(
		Status{Nodes: []Node{node("steady", 100, 10), node("restarted", 900, 50)}},
		Status{Nodes: []Node{node("steady", 140, 13), node("restarted", 7, 5), node("new", 5000, 80)}}, 2*time.Second)
	var commits []uint64
	for _, n := range rates.Nodes {
		commits = append(commits, n.Commits)
	}
	if !slices.Equal(commits, []uint64{40, 7, 0}) || !slices.Equal(rates.Transfers, []Transfer{{"restarted", "a", 5}, {"steady", "a", 3}}) {
		t.Errorf("got %+v", rates)
	}
}

func TestAdviceNamesRemediesAndNamesStayText(t *testing.T) {
	s := Status{Volume: Volume{Pages: 100, UsedPages: 10, FreeSlots: 1}, Nodes: []Node{{Name: "n1", State: Serving}}}
	if advice := Advise(s, time.Now()); len(advice) > 0 {
		t.Errorf("a healthy cluster gets %q", advice)
	}
	s.Volume.UsedPages, s.Nodes[0].CertificateExpiry = 95, time.Now().Add(time.Hour)
	s.Departed = []Departed{{Name: "n\x1b[2J", State: "quarantined"}}
	s.Advice = Advise(s, time.Now())
	var screen strings.Builder
	PrintStatus(&screen, s)
	for _, remedy := range []string{"tarn grow", "tarn certs", "--confirm-dead"} {
		if !strings.Contains(screen.String(), remedy) {
			t.Errorf("no %q in\n%s", remedy, &screen)
		}
	}
	if strings.Contains(screen.String(), "\x1b") {
		t.Error("a name reached the terminal as an escape sequence")
	}
}
