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

// Usage is the work of each node so far.
type Usage struct {
	nodes  []Counts
	leader int
}

// Counts is the work of all nodes. The leader's is part of the whole.
type Counts [counts]float64

// Count indexes Counts.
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

// scrapeAll reads the nodes' metrics, and the CPU time of their processes if they have any.
func scrapeAll(ctx context.Context, addrs []string, processes []*process) (u Usage, _ error) {
	for i, addr := range addrs {
		node, leads, err := scrape(ctx, addr)
		if err == nil && processes != nil {
			var used time.Duration
			used, err = processes[i].cpuTime()
			node[NodeCPU] = used.Seconds()
		}
		if err != nil {
			return u, err
		}
		if leads {
			u.leader = i
		}
		u.nodes = append(u.nodes, node)
	}
	return u, nil
}

// Add adds the work between two readings. The node that leads at the second counts as the leader.
func (c *Counts) Add(before, after Usage) {
	for i, node := range after.nodes {
		for count := range node {
			node[count] -= before.nodes[i][count]
			c[count] += node[count]
		}
		if i == after.leader {
			c[LeaderCPU] += node[NodeCPU]
			c[LeaderMessages] += node[Messages]
		}
	}
}

func scrape(ctx context.Context, addr string) (node Counts, leads bool, _ error) {
	text, _, err := fetch(ctx, addr, "/metrics")
	for line := range strings.Lines(string(text)) {
		name, _, _ := strings.Cut(line, "{")
		value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' ')+1:]), 64)
		if count, ok := countOfMetric[name]; ok {
			node[count] = value
		}
		leads = leads || name == "tarn_leader" && value == 1
	}
	return node, leads, err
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
