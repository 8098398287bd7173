package system

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

// Metered is a System that counts its work. Tarn's forms do.
type Metered interface {
	Usage(context.Context) (Usage, error)
}

// Usage is the work of all the nodes so far. The leader's is part of the whole.
type Usage struct {
	Counts [counts]float64
	leader int
}

// Count indexes Usage.Counts.
type Count int

// The counts. CPU times are in seconds, and are known only for nodes that are processes.
const (
	NodeCPU Count = iota
	LeaderCPU
	Messages
	LeaderMessages
	RaftEntries
	LogFlushes
	RemoteHits
	Misses
	Aborts
	counts
)

var countOfMetric = map[string]Count{
	"tarn_messages_total": Messages, "tarn_raft_entries_total": RaftEntries, "tarn_log_flushes_total": LogFlushes,
	"tarn_remote_hits_total": RemoteHits, "tarn_misses_total": Misses, "tarn_aborts_total": Aborts,
}

// scrapeAll sums the nodes' metrics, and the CPU time of their processes if they have any.
func scrapeAll(ctx context.Context, addrs []string, processes []*process) (sum Usage, _ error) {
	for i, addr := range addrs {
		node, leads, err := scrape(ctx, addr)
		if err == nil && processes != nil {
			var used time.Duration
			used, err = processes[i].cpuTime()
			node.Counts[NodeCPU] = used.Seconds()
		}
		if err != nil {
			return sum, err
		}
		if leads {
			sum.leader = i
			node.Counts[LeaderCPU], node.Counts[LeaderMessages] = node.Counts[NodeCPU], node.Counts[Messages]
		}
		sum.Add(node, 1)
	}
	return sum, nil
}

// Add adds the other's counts, multiplied by factor.
func (u *Usage) Add(other Usage, factor float64) {
	for i, n := range other.Counts {
		u.Counts[i] += factor * n
	}
}

func scrape(ctx context.Context, addr string) (u Usage, leads bool, _ error) {
	text, _, err := fetch(ctx, addr, "/metrics")
	for line := range strings.Lines(string(text)) {
		name, _, _ := strings.Cut(line, "{")
		value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' ')+1:]), 64)
		if count, ok := countOfMetric[name]; ok {
			u.Counts[count] = value
		}
		leads = leads || name == "tarn_leader" && value == 1
	}
	return u, leads, err
}

// ProfileNodes writes a CPU profile of each node process of s, if it has any, to PREFIX-nN.pprof.
func ProfileNodes(ctx context.Context, s System, seconds int, prefix string) error {
	c, ok := s.(*cluster)
	if !ok {
		return nil
	}
	var nodes errgroup.Group
	for i, addr := range c.https {
		nodes.Go(func() error {
			profile, _, err := fetch(ctx, addr, fmt.Sprint("/debug/pprof/profile?seconds=", seconds))
			if err != nil {
				return err
			}
			return os.WriteFile(fmt.Sprintf("%s-n%d.pprof", prefix, i+1), profile, 0o644)
		})
	}
	return nodes.Wait()
}

func fetch(ctx context.Context, addr, path string) ([]byte, http.Header, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+path, nil)
	if err != nil {
		return nil, nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %.200q", request.URL, response.Status, body)
	}
	return body, response.Header, err
}
