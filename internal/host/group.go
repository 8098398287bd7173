package host

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"
)

// StartAll starts a cluster in this process: the first node, then the others
// side by side. It returns once all serve.
func StartAll(ctx context.Context, configs []Config) ([]*Host, error) {
	hosts := make([]*Host, len(configs))
	start := func(i int) (err error) {
		if hosts[i], err = Start(configs[i]); err != nil {
			return err
		}
		return hosts[i].Ready(ctx)
	}
	err := start(0)
	if err == nil {
		var others errgroup.Group
		others.SetLimit(startWidth)
		for i := range configs[1:] {
			others.Go(func() error { return start(i + 1) })
		}
		err = others.Wait()
	}
	if err == nil {
		return hosts, nil
	}
	for _, h := range hosts {
		if h != nil {
			h.Kill()
		}
	}
	return nil, err
}

// startWidth is how many nodes StartAll starts at once; more would overwrite each other's probes.
const startWidth = 4

// CloseAll closes nodes side by side, and then the leader, which so never changes.
func CloseAll(hosts []*Host) error {
	var followers, leaders []*Host
	for _, h := range hosts {
		if h.Leads() {
			leaders = append(leaders, h)
		} else {
			followers = append(followers, h)
		}
	}
	var err error
	for _, wave := range [][]*Host{followers, leaders} {
		var closing errgroup.Group
		for _, h := range wave {
			closing.Go(h.Close)
		}
		err = errors.Join(err, closing.Wait())
	}
	return err
}
